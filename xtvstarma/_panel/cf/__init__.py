"""The CF conventions, as real files follow them.

For reading: ``decoding`` applies packing, fill values and valid ranges, ``ragged`` unpacks lists of
observations, ``projections`` finds latitude and longitude, and ``units`` parses and converts units.
For writing: ``linked_variables`` carries bounds and grid mappings over to a result, and
``portable`` gives names, labels and attributes the forms that NetCDF and Zarr can hold.
"""
