"""The best gains within limits on the peaks: see docs/optimal.md."""
