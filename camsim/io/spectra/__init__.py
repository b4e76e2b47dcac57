"""Files of spectra: curves, and cubes."""
