"""The windowed method: the speed distribution f1(v) and the WIMP mass, with no halo model.

These estimators are sums over the measured recoil energies, with no fit. "The paper" is Shan
(arXiv:1403.5610). Start reading at `points.py`.

Points of f1 (the paper's section 2.1): `binning` places the bins, `bin_sums` adds up their events,
`windows` and `slopes` hold the paper's formulas, and `points` joins these steps. `inversion` does
the same for a spectrum that is a function.

Moments <v^n>: `moment_sums` adds up the events, `moment_formulas` combines the sums, and `moments`
is the public function.

The mass from two targets: `mass` is the public function. `agreement` compares the targets' moments
at one trial mass, and `matching` searches for the best one with `crossings` and `running_sums`.

All of them use `weights` to undo the detector and `subtraction` to remove a background.
`applicability` and `reliability` say when the method should not be trusted.
"""
