"""Rain, as the wet part of a latent Gaussian field. ``rain_model`` opens with the equations.

``climate`` maps each station's amounts to the field, and ``sampler`` draws the field on dry days.
``rain_fit`` fits the model, by ``stochastic_em`` on the ``latent`` field, and ``generator`` matches
its shocks to the record. ``ensemble_filter``, ``rain_forecasts`` and ``rain_gaps`` serve the verbs,
which reach all of this through ``rain_observation``. ``rain_seasons`` finds the cycles it needs.
"""
