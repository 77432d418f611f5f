"""`report.html`: a comparison on one self-contained page, for readers who are not statisticians."""
