"""The largest inputs that simgrid takes. All lie well above real use."""

MAX_FILE_BYTES = 1_000_000_000  # also what a spreadsheet may unpack to
MAX_METER_FILE_BYTES = 100_000_000_000  # of CSV or Parquet, which is read in pieces
MAX_SCENARIO_BYTES = 10_000_000
MAX_TABLE_CELLS = 200_000_000
MAX_NESTING = 40  # of brackets and blocks in a .m file, and of a JSON file
MAX_MATRIX_ELEMENTS = 50_000_000  # of one matrix in a .m file
MAX_COMPUTED_ELEMENTS = 500_000_000  # of all the values that a .m file computes
MAX_BUSES = 500_000
MAX_INTERVALS = 20_000_000
MAX_EVS = 1_000_000
MAX_SWEEP_RUNS = 10_000
