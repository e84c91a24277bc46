"""Large delimited text, split by pyarrow a block at a time.

Only the splitting differs from that of small files. Where pyarrow might split in another way than
the csv module, `read_large` gives up and leaves the file to that.
"""
