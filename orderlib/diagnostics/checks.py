"""Two checks of an order that do not use Γ: the forecast error against k, and what is remembered."""

from orderlib.diagnostics.forecast import Forecast, forecast_errors
from orderlib.diagnostics.memory import Link, find_links
from orderlib.diagnostics.sample import draw_samples
from orderlib.estimate.panel import Panel
from orderlib.estimate.regressors.threads import one_thread
from orderlib.estimate.settings import EstimatorSettings
from orderlib.saved import Saved


class Diagnostics(Saved):
    """Summaries over many steps; nothing here is a patient's reading."""

    states: tuple[str, ...]
    actions: tuple[str, ...]
    context: tuple[str, ...]
    windows: int = 0  #: held-out steps behind each figure; 0 where there were too few
    by_patient: bool = True  #: whether whole patients were held out, or else a stretch of time
    own_baselines: bool = False  #: whether each patient was centred on their own mean
    forecasts: tuple[Forecast, ...] = ()
    links: tuple[Link, ...] = ()


def diagnose(panel: Panel, settings: EstimatorSettings) -> Diagnostics:
    """Both checks, on the steps without a hole. Of the settings, only `max_order` and `seed` matter."""
    states, actions, context = panel.state_names, panel.action_names, panel.context_names
    samples = draw_samples(panel, settings.max_order, settings.seed)
    if not samples:
        return Diagnostics(states=states, actions=actions, context=context)
    sample = samples[0]
    with one_thread():
        return Diagnostics(
            states=states,
            actions=actions,
            context=context,
            windows=len(sample.ends),
            by_patient=sample.by_patient,
            own_baselines=sample.own_baselines,
            forecasts=forecast_errors(sample),
            links=find_links(samples),
        )
