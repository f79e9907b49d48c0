"""What is said about a posterior once its peaks are found: intervals, bands, evidence, forecasts.

Each public function has a file. Start reading at `fit.py`, which uses most of the others:

    fit.py         `fit`, with marginals.py, surfaces.py, bands.py, goodness.py and other_peaks.py
    comparison.py  `compare`, with evidence.py
    sampling.py    `sample`, with chains.py
    fisher.py      `forecast`, with forecast_setup.py and information.py
"""
