"""Work on recorded files: cleaning, calibration, forward models, tuning and reports."""
