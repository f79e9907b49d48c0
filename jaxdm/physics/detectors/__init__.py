"""What an apparatus makes of nuclear recoils.

A user describes one as a `Detector` (`detector.py`) or a `BinnedDetector` (`binned.py`), with
functions of energy (`curves.py`) and backgrounds (`backgrounds.py`). jaxdm turns that description
into a `Response`: a matrix from the spectrum in true recoil energy to what is recorded. Start with
`detector.py`, and then read `response.py` and `gaussian.py`.
"""
