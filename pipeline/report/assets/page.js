// Elements, numbers and dates, and the frame that both kinds of report share.
// Strings only ever become text nodes or attribute values: nothing is parsed as markup.

const data = JSON.parse(document.getElementById("data").textContent);
const DAY = 86400000;
const STEP = data.period ?? "day";
const AS_OF = Date.parse(data.as_of);

/** `tag` may carry classes, as in "div.card.wide". Plain objects among `parts` are attributes. */
function build(create, tag, parts) {
  const [name, ...classes] = tag.split(".");
  const node = create(name);
  if (classes.length) node.classList.add(...classes);
  for (const part of parts.flat(Infinity)) {
    if (part instanceof Node || typeof part === "string") node.append(part);
    else
      for (const [key, value] of Object.entries(part || {})) {
        if (typeof value === "function") node.addEventListener(key, value);
        else node.setAttribute(key, value);
      }
  }
  return node;
}
const html = (tag, ...parts) => build((name) => document.createElement(name), tag, parts);
const svg = (tag, ...parts) =>
  build((name) => document.createElementNS("http://www.w3.org/2000/svg", name), tag, parts);
const fill = (node, ...parts) => node.replaceChildren(...parts.flat(Infinity).filter(Boolean));

const sum = (values) => values.reduce((total, value) => total + value, 0);
const minus = (text) => text.replace("-", "−");

function number(value, decimals = Math.abs(value) >= 100 ? 0 : Math.abs(value) >= 10 ? 1 : 2) {
  if (value === null) return "–";
  return minus(
    value.toLocaleString("en", { maximumFractionDigits: decimals, signDisplay: "negative" }),
  );
}
const signed = (value, decimals = 0) =>
  minus(value.toLocaleString("en", { maximumFractionDigits: decimals, signDisplay: "exceptZero" }));
const percent = (share, decimals = 1) => `${number(100 * share, decimals)}%`;
const count = (n, one, many = `${one}s`) => `${number(n)} ${n === 1 ? one : many}`;

function dateFormat(options) {
  const format = new Intl.DateTimeFormat("en-GB", { timeZone: "UTC", ...options });
  return (time) => format.format(time);
}
const shortDay = dateFormat({ day: "numeric", month: "short" });
const weekDay = dateFormat({ weekday: "short", day: "numeric", month: "short" });
const fullDay = dateFormat({ day: "numeric", month: "long", year: "numeric" });
const shortMonth = dateFormat({ month: "short", year: "numeric" });
const dayAndYear = dateFormat({ day: "numeric", month: "short", year: "numeric" });
const stepDate = { day: weekDay, week: dayAndYear, month: shortMonth }[STEP];
const EACH_STEP = { day: "Daily", week: "Weekly", month: "Monthly" }[STEP];
const clock = dateFormat({ hour: "2-digit", minute: "2-digit" });

function bandName([low, high]) {
  const [from, to] = [data.quantiles[low], data.quantiles[high]];
  const isCentral = Math.abs(from + to - 1) < 1e-9;
  return isCentral ? `${percent(to - from, 4)} range` : `${percent(from, 4)} to ${percent(to, 4)}`;
}

const card = (title, hint, ...content) =>
  html("div.card", html("h3", title), hint && html("p.hint", hint), content);
const tile = (label, value, ...details) =>
  html(
    "div.card.tile",
    html("div.label", label),
    html("div.value", value),
    details.map((detail) => detail && html("div.hint", detail)),
  );
const nothing = (text) => html("p.nothing", text);
const list = (lines) =>
  html(
    "ul",
    lines.map((line) => html("li", line)),
  );

/** Columns from `firstNumber` on are aligned as numbers. */
function table(head, rows, firstNumber) {
  const row = (tag, cells) =>
    html(
      "tr",
      cells.map((cell, i) => html(i >= firstNumber ? `${tag}.number` : tag, cell)),
    );
  const body = html(
    "tbody",
    rows.map((cells) => row("td", cells)),
  );
  return html("div.scrolls", html("table", html("thead", row("th", head)), body));
}

function chooser(label, names, choose) {
  const change = (event) => choose(event.target.selectedIndex);
  return html(
    "select",
    { "aria-label": label, change },
    names.map((name) => html("option", name)),
  );
}

const ALERT_KINDS = {
  spike: ["Spike", "up"],
  shift_up: ["Shift up", "up"],
  new: ["New", "up"],
  dip: ["Dip", "down"],
  shift_down: ["Shift down", "down"],
  stopped: ["Stopped selling", "down"],
  no_data: ["No data", "feed"],
  partial_day: ["Feed may be incomplete", "feed"],
};
function alertBadge(alert) {
  const [name, tone] = ALERT_KINDS[alert.kind] ?? [alert.kind, "feed"];
  return html(`span.badge.${tone}`, name);
}

/** The first few alerts, and a button for more. `cells` gives a row up to its numbers. */
function alertTable(alerts, head, cells, shown = 6) {
  const row = (alert) => [
    ...cells(alert),
    ...[alert.observed, alert.expected, alert.units_at_stake].map((n) => number(n)),
  ];
  const more = () => box.replaceWith(alertTable(alerts, head, cells, shown + 25));
  const box = html(
    "div",
    table(
      [...head, "Observed", "Expected", "At stake"],
      alerts.slice(0, shown).map(row),
      head.length,
    ),
    shown < alerts.length &&
      html("button.more", { click: more }, `Show more of ${number(alerts.length)}`),
  );
  return box;
}

/** A list with a search box. `entries` have `text` to search, `cells` to show, and `choose`. */
function searchList(label, mostShown = 150) {
  let entries = [],
    chosen = null;
  const box = html("input", {
    type: "search",
    placeholder: label,
    "aria-label": label,
    input: () => search(),
  });
  const [results, tally] = [html("div.results"), html("p.hint", { role: "status" })];

  function search(wanted = chosen) {
    const words = box.value.toLowerCase().split(/\s+/);
    const found = entries.filter((entry) =>
      words.every((word) => entry.text.toLowerCase().includes(word)),
    );
    const shown = found.slice(0, mostShown);
    chosen = found.includes(wanted) ? wanted : found[0];
    if (chosen && !shown.includes(chosen)) shown.unshift(chosen);
    const buttons = shown.map((entry, i) =>
      html("button", { click: () => mark(i) }, entry.cells()),
    );
    function mark(i) {
      buttons.forEach((button, j) => button.setAttribute("aria-pressed", i === j));
      (chosen = shown[i]).choose();
    }
    fill(results, buttons.length ? buttons : nothing("No match in this report."));
    tally.textContent = `Showing ${number(shown.length)} of ${number(found.length)}${shown.length < found.length ? "; search for others" : ""}`;
    if (!chosen) return node.dispatchEvent(new Event("nomatch"));
    mark(shown.indexOf(chosen));
    results.scrollTop = buttons[shown.indexOf(chosen)].offsetTop - results.clientHeight / 3;
  }
  const node = html("div.card.finder", box, results, tally);
  return {
    node,
    offer(offered) {
      entries = offered;
      search();
    },
    reveal(entry) {
      box.value = "";
      search(entry);
      node.closest("section").scrollIntoView();
    },
  };
}

/** `sections` are [id, heading, content]; those without content are left out. */
function showPage(title, facts, control, sections) {
  const about = html(
    "div.pair",
    card("How the input was read", null, list(data.notes)),
    card(
      "Left out of this report",
      null,
      data.left_out.length
        ? list(data.left_out)
        : nothing("No store, series or alert is left out."),
    ),
  );
  const shown = [...sections, ["about", "About this run", about]].filter(
    ([, , content]) => content,
  );
  document.title = `${title}, ${fullDay(AS_OF)}`;
  document.body.append(
    html(
      "header",
      html(
        "div.bar",
        html("span.brand", "dlfm"),
        html(
          "nav",
          shown.map(([id, heading]) => html("a", { href: `#${id}` }, heading)),
        ),
        control,
      ),
    ),
    html(
      "main",
      html(
        "div.title",
        html("h1", title),
        data.simulated && html("span.badge.feed", "Simulated data"),
        data.scenario && html("span.badge.feed", "Scenario, not the published forecast"),
      ),
      html("p.facts", [`As of ${fullDay(AS_OF)}`, ...facts].join(" · ")),
      data.warnings.length > 0 &&
        html(
          "div.warnings",
          html("strong", `This run had ${count(data.warnings.length, "warning")}`),
          list(data.warnings),
        ),
      shown.map(([id, heading, content], i) =>
        html("section", { id }, i > 0 && html("h2", heading), content),
      ),
      html(
        "footer.hint",
        `Forecast by dlfm ${data.dlfm_version}. This file works offline and sends nothing anywhere.`,
      ),
    ),
  );
}
