"""The optimal method: the gains with the lowest cost within limits on Ms, Mt and Ks.

Read from the top: `tuner`, `solving`, `search`, `sqp`. See docs/explanation/optimal-tuning.md.
"""
