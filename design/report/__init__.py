"""One HTML file on a plant and its tuning: see docs/report.md."""
