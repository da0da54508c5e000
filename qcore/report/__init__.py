"""Tables, plots and HTML."""

from qcore.network import Result
from qcore.report.comparison import comparison_html, comparison_text
from qcore.report.results import result_html, result_text
from qcore.report.studies import study_html, study_text
from qcore.studies.compare import Comparison
from qcore.studies.size import Sizing
from qcore.studies.sweep import Sweep

Result._views.update(text=result_text, html=result_html)
Comparison._views.update(text=comparison_text, html=comparison_html)
Sweep._views.update(text=study_text, html=study_html)
Sizing._views.update(text=study_text, html=study_html)
