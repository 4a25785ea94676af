"""The DCMM of each series, given its store's factors."""
