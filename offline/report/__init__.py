"""The report: one HTML page that says how good a recording is."""
