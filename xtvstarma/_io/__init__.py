"""Read tables and GHCN-Daily files into Datasets on (station, time).

`read_csv` and `from_table` are in `table_readers`, and their checked arguments in `read_options`.
They take these steps:

1. `input_files` finds, downloads, unpacks and decodes the files.
2. `text_tables` turns a file's text into the `Table` of `raw_table`, whose cells are not yet
   parsed. It uses `header_detection`, `row_splitting` and `header_alignment`. `dataframe_input`
   makes the same `Table` from a DataFrame.
3. `column_roles` decides what each column holds, with `column_headings` and `time_columns`, after
   `wide_tables` has put the table in long form.
4. `table_series` reads each table's times and values, with `date_parsing`, `number_parsing` and
   `position_parsing`. What is known of the stations comes from `station_metadata` and, for the
   lines above a table, from `preamble_metadata`.
5. `station_naming` gives ids to the tables that have no column of them.
6. `series_joining` joins all the tables into one Dataset, and `reader_checks` reports what is
   doubtful in it.

`read_ghcn` is in `ghcn_reader`. It shares the first two steps, and parses NOAA's formats with
`ghcn_formats`.
"""
