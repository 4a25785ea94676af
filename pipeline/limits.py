"""The stated limits. Each is well above real use; input beyond one is refused, not attempted."""

MAX_HORIZON = 732  # steps
MAX_SAMPLES = 100_000
MAX_HORIZON_TIMES_SAMPLES = 4_000_000  # the size of one series' or one total's paths
MAX_SPAN_DAYS = 11_000  # from the first to the last date of the sales: 30 years
MAX_STEPS = 600_000  # of a network in one run: over a year of minutes
MAX_UNITS = 10_000_000_000  # of one series on one date; a 13-digit barcode is more
MAX_COUNT = 10_000_000  # of one flow in one step; float32 holds whole numbers up to 2**24
MAX_VALUE = 1e12  # a price or a covariate, in size
MAX_FACTOR = 1000  # of an override
SMALLEST_PACK = 0.0001
MAX_COLUMNS = 12_000  # in one file; leaves room for one column per day
MAX_COVARIATES = 20
MAX_TEXT_VALUES = 20  # of all text covariates together
MAX_WINDOW = 366  # days before or after an event that belong to it
MAX_EVENTS = 200  # distinct names
MAX_ID_LENGTH = 1_000  # characters in an id, an attribute or an event's name
MAX_LINE_LENGTH = 1_000_000  # characters in one line of a text file
MAX_WORKBOOK_BYTES = 500_000_000  # unpacked: a sheet is read whole
MAX_ZIP_BYTES = 4_000_000_000  # of the table in a zip archive, unpacked
MAX_SHEET_CELLS = 20_000_000  # in the rectangle that holds a sheet's values
MAX_SHELF_LIFE = 100_000  # steps
