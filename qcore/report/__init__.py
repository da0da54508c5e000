"""Tables, plots and HTML."""

from qcore.network import Result
from qcore.report.results import result_html, result_text

Result._views.update(text=result_text, html=result_html)
