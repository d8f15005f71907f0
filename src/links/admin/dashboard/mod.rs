//! The dashboard's files. They hold no data, and so need no token: the page gets all that it shows from `/api`.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

const SCRIPT: &str = "text/javascript; charset=utf-8";

const FILES: [(&str, &str, &str); 16] = [
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    ("/dashboard/style.css", "text/css; charset=utf-8", include_str!("style.css")),
    ("/dashboard/icon.svg", "image/svg+xml", include_str!("icon.svg")),
    ("/dashboard/main.js", SCRIPT, include_str!("main.js")),
    ("/dashboard/api.js", SCRIPT, include_str!("api.js")),
    ("/dashboard/device.js", SCRIPT, include_str!("device.js")),
    ("/dashboard/fleets.js", SCRIPT, include_str!("fleets.js")),
    ("/dashboard/history.js", SCRIPT, include_str!("history.js")),
    ("/dashboard/list.js", SCRIPT, include_str!("list.js")),
    ("/dashboard/name.js", SCRIPT, include_str!("name.js")),
    ("/dashboard/overview.js", SCRIPT, include_str!("overview.js")),
    ("/dashboard/plot.js", SCRIPT, include_str!("plot.js")),
    ("/dashboard/poller.js", SCRIPT, include_str!("poller.js")),
    ("/dashboard/report.js", SCRIPT, include_str!("report.js")),
    ("/dashboard/show.js", SCRIPT, include_str!("show.js")),
    ("/dashboard/update.js", SCRIPT, include_str!("update.js")),
];

pub fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let mut routes = Router::new();
    for (path, content_type, text) in FILES {
        routes = routes.route(path, get(([(CONTENT_TYPE, content_type)], text)));
    }
    routes
}
