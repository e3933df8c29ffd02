"""Defaults for a browser that opens MLflow's UI, which keeps its preferences in the browser alone."""

from starlette.responses import HTMLResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from orderlib.tasks.tracking import overview
from orderlib.tasks.tracking.links import VIEW

#: A new browser would start on the pages for language models, and open the Assistant, which is not served.
#: MLflow's links to an experiment drop the saved view, so those to one seen in the Overview get it back.
SCRIPT = rf"""<script>
localStorage["mlflow.workflowType_v1"] ??= '"machine_learning"';
localStorage["mlflow.assistant.fab.autoOpenedOnFirstLoad_v1"] = "true";
localStorage["mlflow.assistant.panelOpen_v1"] = "false";
addEventListener("click", event => {{
  const seen = location.hash.match(/^#\/experiments\/(\d+)\/runs\?.*viewStateShareKey={overview.KEY}\b/);
  if (seen) localStorage["mdp-order.overview"] = seen[1];
  const link = event.target.closest("a");
  const id = link?.hash?.match(/^#\/experiments\/(\d+)(\/runs)?\/?(\?workflowType=\w+)?$/)?.[1];
  if (!id || id !== localStorage["mdp-order.overview"] || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  event.stopPropagation();
  location.hash = `#/experiments/${{id}}/runs?{VIEW}&viewStateShareKey={overview.KEY}`;
}}, true);
</script>"""


def with_defaults(app: ASGIApp, index_page: str) -> ASGIApp:
    """The application, with the script at the top of its one page."""
    page = index_page.replace("</head>", f"{SCRIPT}</head>", 1)

    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        is_index = (scope.get("method"), scope.get("path")) == ("GET", "/")
        answer = HTMLResponse(page, headers={"cache-control": "no-cache"}) if is_index else app
        await answer(scope, receive, send)

    return serve
