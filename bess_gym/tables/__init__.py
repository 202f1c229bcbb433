"""The one table reader, for delimited text and workbooks, and the pack tables read through it."""
