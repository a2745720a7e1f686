"""What the console, the report and the study show things with: diagrams, pages and spreadsheets."""
