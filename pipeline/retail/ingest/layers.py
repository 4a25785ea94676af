"""The layers of the cells of sales and of a plan, and the further columns of staged sales rows."""

UNITS, PRICE, COVARIATES = 0, 1, slice(2, None)

# Staged rows have this, and the reader's OUT_OF_STOCK, only where the input needs them.
GENERATION = "generation"  # how many items came before the row's, in its line of replacements
