"""Prometheus's own tool on the metrics, and the alerts, Grafana's panels and the manual against them."""

import json
import re

import pytest
from conftest import TOP, Server, eventually, run

ALERTS = (TOP / "tuning/alerts.yml").read_text()
PANELS = json.loads((TOP / "tuning/grafana.json").read_text())["panels"]
QUERIES = [target["expr"] for panel in PANELS for target in panel["targets"]]

# Nothing listens there, and the proxy's metrics are there all the same.
NETWORK = """[[wakeup.networks]]
netid = "carrier"
ranges = ["127.0.0.1/32"]
proxy = "http://127.0.0.1:9000"
token = "sesame"
"""
FLEET = """[[fleets]]
name = "terminals"
max_devices = 100
max_stored = "1MiB"
max_rate = 100
"""


@pytest.fixture(scope="module")
def metrics(tmp_path_factory):
    def scrape():
        text = run("curl", "-fsS", "http://127.0.0.1:8081/metrics")
        return "rouse_store_bytes" in text and text

    server = Server(tmp_path_factory.mktemp("server"), Server.url, NETWORK + FLEET)
    try:
        return eventually("the store has been measured", scrape)
    finally:
        server.kill()


def test_promtool_accepts_the_metrics(metrics):
    assert run("promtool", "check", "metrics", input=metrics) == ""


def test_promtool_accepts_grafanas_queries(tmp_path):
    rules = [
        {"record": f"query{n}", "expr": q.replace("$__rate_interval", "1m")} for n, q in enumerate(QUERIES)
    ]
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "panels", "rules": rules}]}))
    assert f"{len(QUERIES)} rules found" in run("promtool", "check", "rules", tmp_path / "rules.yml")


def test_alerts_and_panels_use_only_series_that_exist(metrics):
    selectors = re.findall(r"(rouse_\w+)(?:\{(.*?)\})?", "\n".join([ALERTS, *QUERIES]))
    assert len(selectors) > len(QUERIES)
    for name, matchers in selectors:
        series = "\n".join(re.findall(rf"^{name}[{{ ].*", metrics, re.MULTILINE))
        assert series, name
        for label, values in re.findall(r'(\w+)=~?"([^$]*?)"', matchers):
            assert all(f'{label}="{value}"' in series for value in values.split("|")), (name, values)


def expect_of_alerts(series, expected, tmp_path):
    test = {"interval": "1m", "input_series": series, "promql_expr_test": [expected]}
    (tmp_path / "test.yml").write_text(
        json.dumps({"rule_files": [f"{TOP}/tuning/alerts.yml"], "tests": [test]})
    )
    assert "SUCCESS" in run("promtool", "test", "rules", tmp_path / "test.yml")


def test_the_alert_for_a_certificate_fires_in_its_last_two_weeks(tmp_path):
    gauge = "rouse_certificate_expiry_timestamp_seconds"
    # promtool's clock starts at 0.
    series = [{"series": f'{gauge}{{setting="{days}"}}', "values": f"{days * 86400}x20"} for days in (13, 15)]
    firing = 'count by (setting) (ALERTS{alertname="RouseCertificateExpiring", alertstate="firing"})'
    expected = {"expr": firing, "eval_time": "15m", "exp_samples": [{"labels": '{setting="13"}', "value": 1}]}
    expect_of_alerts(series, expected, tmp_path)


def test_each_condition_of_the_store_fires_an_alert(metrics, tmp_path):
    conditions = re.findall(r'^rouse_store_condition\{condition="(\w+)"\} 0$', metrics, re.MULTILINE)
    assert len(conditions) == 6
    series = [
        {"series": f'rouse_store_condition{{condition="{name}"}}', "values": "1x20"} for name in conditions
    ]
    samples = [{"labels": f'{{condition="{name}"}}', "value": 1} for name in conditions]
    firing = 'count by (condition) (ALERTS{alertstate="firing"})'
    expected = {"expr": firing, "eval_time": "10m", "exp_samples": samples}
    expect_of_alerts(series, expected, tmp_path)


def test_a_fleet_near_or_at_a_quota_fires_one_alert_however_many_nodes_report_it(tmp_path):
    def of(name, fleet, label, values):
        return [
            {"series": f'rouse_fleet_{name}{{instance="{node}",fleet="{fleet}"{label}}}', "values": values}
            for node in "ab"
        ]

    series = []
    for fleet, used, quota in [("roomy", 80, 100), ("near", 90, 100), ("full", 100, 100), ("free", 90, 0)]:
        for presence in ["connected", "away"]:
            series += of("devices", fleet, f',presence="{presence}"', f"{used // 2}x20")
        series += of("stored_bytes", fleet, "", f"{used}x20")
        for name in ["devices", "stored_bytes"]:
            series += of("quota", fleet, f',quota="{name}"', f"{quota}x20")
        series += of("refusals_total", fleet, ',quota="rate"', f"0+{int(fleet == 'full')}x20")
    alerts = [("RouseFleetRefusing", "full", "rate")]
    for name in ["devices", "stored_bytes"]:
        alerts += [("RouseFleetNearQuota", "near", name), ("RouseFleetAtQuota", "full", name)]
    samples = [
        {"labels": '{{alertname="{}",fleet="{}",quota="{}"}}'.format(*one), "value": 1} for one in alerts
    ]
    firing = 'count by (alertname, fleet, quota) (ALERTS{alertstate="firing"})'
    expect_of_alerts(series, {"expr": firing, "eval_time": "15m", "exp_samples": samples}, tmp_path)


def test_the_manual_has_every_metric_and_alert(metrics):
    page = (TOP / "docs/observing.md").read_text()
    elsewhere = tuple(re.findall(r"`(rouse_\w+)\*`", page))
    names = re.findall(r"^# TYPE (\w+)", metrics, re.MULTILINE) + re.findall(r"alert: (\w+)", ALERTS)
    assert [
        name for name in names if not (re.search(f"`{name}[`{{]", page) or name.startswith(elsewhere))
    ] == []
