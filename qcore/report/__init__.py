"""Tables, plots and HTML."""

from qcore.network import Result
from qcore.report.comparison import comparison_html, comparison_text
from qcore.report.results import result_html, result_text
from qcore.studies.compare import Comparison

Result._views.update(text=result_text, html=result_html)
Comparison._views.update(text=comparison_text, html=comparison_html)
