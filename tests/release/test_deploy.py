"""deploy/ and the Dockerfile, as far as they can be checked with no container engine."""

import json
import re
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
import yaml

from bus.config.loading import load_config
from tests.support.packages import apt_install
from tests.support.servers import Server
from tests.support.service import ROOT
from tests.support.waiting import eventually

DEPLOY = ROOT / "deploy"
TOOLS = Path(sys.executable).parent
RULES = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"][0]["rules"]
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
MANIFESTS = sorted(DEPLOY.glob("kubernetes/*.yaml"))


def check(*command):
    done = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert done.returncode == 0, done.stdout
    return done.stdout


class Prometheus(Server):
    def __init__(self, target):
        super().__init__()
        config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
        config["global"]["scrape_interval"] = "1s"  # It is the time limit of a scrape too.
        config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
        config["scrape_configs"][0]["static_configs"] = [{"targets": [target]}]
        (self.folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        self.api = httpx.Client(base_url=f"http://127.0.0.1:{self.port}", trust_env=False, timeout=30)

    def _start(self):
        options = ["--config.file=prometheus.yml", "--storage.tsdb.path=data"]
        self._process = self._spawn(
            [apt_install("prometheus"), *options, f"--web.listen-address=127.0.0.1:{self.port}"]
        )
        self._wait_until(lambda: "ready to receive web requests" in self.log.read_text(), self._process)

    def query(self, expression):
        answer = self.api.post("/api/v1/query", data={"query": expression}).json()
        if answer["status"] != "success":
            raise ValueError(f"{expression}: {answer}")
        return [float(each["value"][1]) for each in answer["data"]["result"] if each["value"][1] != "NaN"]


def test_the_dockerfile_passes_its_linter():
    assert check(TOOLS / "hadolint", "--failure-threshold", "style", "Dockerfile") == ""


def test_the_build_context_has_what_the_dockerfile_copies():
    copies = re.findall(r"^COPY (?!--from)(.+) \S+$", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
    allowed = re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert sorted(" ".join(copies).split()) == sorted(allowed)
    assert [name for name in allowed if "*" not in name and not (ROOT / name).exists()] == []


def test_the_compose_file_is_valid_pinned_and_on_loopback():
    check(TOOLS / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")
    for service in COMPOSE.values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        assert "build" in service or re.search(r":v?\d+\.\d+", service["image"])
        mounts = [volume.split(":")[0] for volume in service.get("volumes", []) if volume.startswith(".")]
        assert [path for path in mounts if not (DEPLOY / path).exists()] == []


def test_the_manifests_are_valid():
    assert check(TOOLS / "kubernetes-validate", "--strict", *MANIFESTS).count("passed for resource") == 4


def test_the_variables_are_settings_that_the_worker_takes(monkeypatch):
    deployment = next(yaml.safe_load_all((DEPLOY / "kubernetes/worker.yaml").read_text()))
    pod = deployment["spec"]["template"]["spec"]
    variables = dict(re.findall(r"(BUS_\w+)=(\S+)", (ROOT / "Dockerfile").read_text()))
    variables |= COMPOSE["worker-1"]["environment"] | {"BUS_OPS_TOKEN": "a-long-random-text-for-the-test"}
    variables |= {each["name"]: each["value"] for each in pod["containers"][0]["env"]}
    settings = {name: value for name, value in variables.items() if name.startswith("BUS_")}
    for name, value in settings.items():
        monkeypatch.setenv(name, value)

    config = load_config(ROOT / "config.toml")

    for name, value in settings.items():
        _, section, key = name.lower().split("_", 2)
        assert str(getattr(getattr(config, section), key)).lower() == value
    assert pod["containers"][0]["ports"][0]["containerPort"] == config.ops.port
    assert pod["terminationGracePeriodSeconds"] > config.service.drain_timeout + config.rabbitmq.timeout


def test_each_alert_can_fire_and_has_a_runbook():
    cases = DEPLOY / "prometheus/alerts_test.yml"
    check(apt_install("prometheus", "promtool"), "test", "rules", cases)
    checks = [each for case in yaml.safe_load(cases.read_text())["tests"] for each in case["alert_rule_test"]]
    alerts = {rule["alert"] for rule in RULES}
    assert {each["alertname"] for each in checks if each["exp_alerts"]} == alerts
    assert set(re.findall(r"^## (Bus\w+)$", (ROOT / "docs/runbooks.md").read_text(), re.MULTILINE)) == alerts


@pytest.mark.timeout(400)  # It may have to install Prometheus.
async def test_every_query_finds_data_in_a_prometheus_that_scrapes_a_worker(
    service, rabbitmq_url, amqp, queue_name, db
):
    queue = queue_name("in")
    shop = service(
        ["handlers.accounts", "tests.support.traced"],
        rabbitmq={"url": rabbitmq_url},
        listen=[{"queue": queue}],
        route=[{"message": "SendReceipt", "queue": queue_name("out")}],
        ops={"port": 0},
    )
    async with shop.worker():
        amqp.publish(queue, "Unknown", {})
        await eventually(lambda: db.fetchval("SELECT count(*) FROM dead_letters"))
    await db.execute("INSERT INTO checkpoints (name, error) VALUES ('Sales', 'ValueError')")
    await db.execute("""INSERT INTO pauses (service, kind, name, error, probe_at)
        VALUES ('test', 'handler', 'Pay', 'OSError', now() + '1 day'), ('test', 'queue', 'mail', NULL, now())""")
    worker = await shop.start()
    address = worker.logged("Serving health")[0]["url"].removeprefix("http://")
    panels = json.loads((DEPLOY / "grafana/bus.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    queries = [query.replace("$job", "bus-orders").replace("$__rate_interval", "1m") for query in queries]
    # An alert finds nothing while all is well, so it is also run without its threshold.
    queries += [re.sub(r"\nunless .*| (>|==) [\d.]+$", "", rule["expr"].strip()) for rule in RULES]

    def firing():
        return {rule["alert"] for rule in RULES if prometheus.query(rule["expr"])}

    with Prometheus(address) as prometheus:
        await eventually(lambda: prometheus.query("up == 1"))
        await eventually(
            lambda: firing() == {"BusDeadLetters", "BusProjectionPaused", "BusHandlerPaused", "BusPauseForgotten"}
        )
        amqp.publish(queue, "OpenAccount", {"account_id": "a", "owner": "owner"})

        # Each at some time, since one scrape that fails blanks every series until the next.
        silent = {"BusHighFailureRate", "BusHighConflictRate", "BusRejections"}

        def all_have_data():
            amqp.publish(queue, "Deposit", {"account_id": "a", "amount": 1})
            amqp.publish(queue, "Withdraw", {"account_id": "a", "amount": 1})
            for _ in range(3):
                amqp.publish(queue, "Withdraw", {"account_id": "a", "amount": 1, "version": 1})
            amqp.publish(queue, "Deposit", {"account_id": "nobody", "amount": 1})
            amqp.publish(queue, "Leak", {"card": ""})
            queries[:] = [query for query in queries if not prometheus.query(query)]
            silent.difference_update(firing())
            assert (queries, silent) == ([], set())
            return True

        await eventually(all_have_data, 60)
        assert await worker.stop() == 0
        await eventually(lambda: {"BusWorkerDown", "BusNoWorkerReady"} <= firing())
