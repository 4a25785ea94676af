// A network's report: each node's flows, the evidence for the joint model, and alerts.

const isDaily = data.times.every((time) => time % DAY === 0);
const stepName = (time) => (isDaily ? weekDay(time) : `${weekDay(time)}, ${clock(time)}`);

function flowChart(node, direction) {
  const flow = node[direction],
    title = direction === "in" ? "Arrivals" : "Departures";
  const own = data.alerts.filter(
    (alert) => alert.node === node.node && alert.direction === direction,
  );
  const alerted = new Set(own.map((alert) => alert.time));
  const layers = [
    ...fanLayers(flow),
    { look: "sold", name: "Trips", values: flow.count },
    {
      look: "alerts",
      name: "Alert",
      values: flow.count.map((trips, i) => (alerted.has(data.times[i]) ? trips : null)),
    },
  ];
  return [
    html("h4", title),
    timeChart({ title, times: data.times, layers, height: 190, when: stepName }),
  ];
}

function nodeExplorer() {
  const detail = html("div.card.detail"),
    finder = searchList("Search node");
  const entries = new Map(
    data.nodes.map((node) => [
      node.node,
      {
        fields: [node.node],
        cells: () => [
          html("span.name", html("b", node.node)),
          html("span.number", { title: "Trips in and out" }, number(node.trips)),
        ],
        choose: () =>
          fill(
            detail,
            html("h3", node.node),
            html("p.hint", "Each step is forecast from the steps before it."),
            flowChart(node, "in"),
            flowChart(node, "out"),
          ),
      },
    ]),
  );
  finder.node.addEventListener("nomatch", () =>
    fill(detail, nothing("The flow_totals table has every node.")),
  );
  finder.offer([...entries.values()]);
  return {
    node: html("div.explorer", finder.node, detail),
    link: (name) =>
      entries.has(name)
        ? html("button.link", { click: () => finder.reveal(entries.get(name)) }, name)
        : name,
  };
}

function alertCard(explorer) {
  function subject({ node, direction, origin, destination }) {
    if (node !== null) return [direction === "in" ? "Into " : "Out of ", explorer.link(node)];
    return origin === null
      ? html("em", "Whole network")
      : [explorer.link(origin), " → ", explorer.link(destination)];
  }
  const head = ["Flow", "Alert", "Step", "Observed", "Expected", "At stake"];
  const cells = (alert) => [
    ...[subject(alert), alertBadge(alert), stepName(alert.time)],
    ...[alert.observed, alert.expected, alert.units_at_stake].map((trips) => number(trips)),
  ];
  return card(
    "Where flows left their forecast",
    "By trips at stake. Expected trips allow for what the level above did in that step.",
    data.alerts.length
      ? longTable(head, data.alerts, cells, 3, 6)
      : nothing("No alerts."),
  );
}

function showNetwork() {
  const { times, values } = data.evidence,
    explorer = nodeExplorer();
  const title = "Cumulative log Bayes factor",
    recent = `in the last ${count(data.times.length, "step")}`;
  const top = html(
    "div.stack",
    html(
      "div.tiles",
      tile("Trips", number(data.counts.trips), recent),
      tile("Alerts", number(data.counts.alerts), recent),
      values.length > 0 && tile("Log Bayes factor", signed(values.at(-1)), "over all steps"),
    ),
    values.length > 0 &&
      card(
        title,
        "Where it rises, the joint model predicts better than independent models of each flow.",
        timeChart({
          title,
          times,
          layers: [{ look: "mean", name: title, values }],
          height: 220,
          when: stepName,
        }),
      ),
  );
  showPage("Network flows", [count(data.counts.nodes, "node"), `times in ${data.zone}`], null, [
    ["overview", "Overview", top],
    ["nodes", "Nodes", explorer.node],
    ["alerts", "Alerts", alertCard(explorer)],
  ]);
}

showNetwork();
