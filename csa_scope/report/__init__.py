"""The paper's comparison figure (`panels`, `comparison`), and the HTML report (`page`)."""
