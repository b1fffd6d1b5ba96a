"""The HTML report on a plant and its tuning: see docs/reference/report-contents.md."""
