"""report.html: one page, with no script and nothing to fetch, that depends only on the result document."""
