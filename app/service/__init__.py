"""The live service.

Rows come in through `intake`, which commits them as a journal of deliveries. `estimator` is a function of that journal
alone, so it ends with the same numbers wherever it was stopped. `worker` drives it and stores what it yields.
"""
