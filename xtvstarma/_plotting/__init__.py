"""The figures of ``ds.tvstarma.plot``. Matplotlib is imported only when one is drawn.

Each plotting function takes a fit or a result, or computes the result from data, and draws it on
the user's axes or on a new figure. `curve_plots` draws the curves over time and `curve_maps` over
space. `network_maps` draws the weights and the residual variance, `diagnostic_plots` the
correlograms, stability and spectrum, `forecast_plots` forecasts and backtests, and
`data_quality_plots` fills, outliers and homogenisation. `overview_plot` puts several of those on
one page. All take their colours and labels from `figure_style`.

A map is drawn in three steps: `basemap` sets up the axes with the coasts, `station_marks` adds the
dots or grid cells, and `station_labels` keeps the stations' names apart.
"""
