"""A fitted model run forward: the verbs ``predict``, ``forecast``, ``simulate`` and ``backtest``.

``predict`` looks one step ahead over other data. ``forecast`` opens with the method for many steps:
``outlook`` finds the starting state and the mean path, and ``bootstrap`` resamples the noise about
that path. ``backtest`` scores forecasts of the past: ``hindcasts`` makes them and sums the scores,
which ``bootstrap_scores`` computes, and ``refitting`` lets each fit start from the one before. Rain
has its own noise and scores, in ``_rain``.
"""
