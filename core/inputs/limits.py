"""Limits on input, far above real files. Past them a file is refused before it can fill the memory."""

EXPANSION = 300  # unpacked bytes per packed byte; real traffic data reaches about 60
EXPANSION_FREE_BYTES = 32 << 20  # small files may pack as well as they like
WHOLE_FILE_BYTES = 1 << 30  # of what cannot be streamed: workbooks, JSON, Parquet in an archive
DEPLOYMENT_BYTES = 16 << 20
LINE_CHARACTERS = 16 << 20  # of a line of text, or of the text of an XML record
COLUMNS = 20_000
CELLS = 200_000_000  # of a worksheet or a matrix
XML_DEPTH = 100
XML_RECORD_ELEMENTS = 1_000_000
ARCHIVE_MEMBERS = 100_000
GAP_DAYS = 180  # without a row, in a feed whose deployment does not give both start and end
SPAN_DAYS = 5 * 366  # of such a feed
