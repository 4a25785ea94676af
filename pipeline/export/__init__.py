"""`dlfm export`: a table of the latest date as a workbook or CSV file, for people."""

from pipeline.export.tables import Exported, export

__all__ = ["Exported", "export"]
