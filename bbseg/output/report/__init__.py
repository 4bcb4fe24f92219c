"""report.html: one offline page that shows whether a result is right."""
