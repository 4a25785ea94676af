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

const numberFormats = [];
function number(value, decimals = 2) {
  if ((value ?? null) === null) return "–";
  const options = { maximumFractionDigits: decimals, signDisplay: "negative" };
  return minus((numberFormats[decimals] ??= new Intl.NumberFormat("en", options)).format(value));
}
/** A figure that the page works out, to as many digits as it is given. */
const about = (value) => number(value, Math.abs(value) >= 100 ? 0 : Math.abs(value) >= 10 ? 1 : 2);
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
    { "aria-label": label, autocomplete: "off", change },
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
  empty_shelf: ["Empty shelf", "down"],
  no_data: ["No data", "feed"],
  partial_day: ["Feed may be incomplete", "feed"],
};
function alertBadge(alert) {
  const [name, tone] = ALERT_KINDS[alert.kind] ?? [alert.kind, "feed"];
  return html(`span.badge.${tone}`, name);
}

/** The first few `rows`, and a button for more, which keeps the focus. Paper is told of the rest. */
function longTable(head, rows, cells, firstNumber, shown = 8) {
  const [box, cut] = [html("div"), html("p.hint.on-paper")];
  const more = html("button.more", { click: () => show(shown + 25) });
  function show(most) {
    shown = Math.min(most, rows.length);
    fill(box, table(head, rows.slice(0, shown).map(cells), firstNumber));
    const isCut = shown < rows.length;
    more.textContent = `${isCut ? "Show more of" : "Showing all"} ${number(rows.length)}`;
    more.setAttribute("aria-disabled", !isCut);
    cut.textContent = isCut ? `The first ${number(shown)} of ${number(rows.length)}.` : "";
  }
  show(shown);
  return [box, shown < rows.length && [more, cut]];
}

/** Scroll to a section, and take the keyboard there. */
function goTo(id) {
  const section = document.getElementById(id);
  section?.focus({ preventScroll: true });
  section?.scrollIntoView();
}

/** "1 stores have" as it should read. Counts in notes are worded for many. */
const inWords = (text) =>
  text.replace(
    /^1 ((?:busy )?(?:store|item|override|row)s|series)(?: (have|were|are)\b)?/,
    (_, noun, verb) =>
      `1 ${noun === "series" ? noun : noun.slice(0, -1)}` +
      (verb ? ` ${{ have: "has", were: "was", are: "is" }[verb]}` : ""),
  );

/** `sections` are [id, heading, content]; those without content are left out. */
function showPage(title, facts, control, sections) {
  const aboutRun = html(
    "div.pair",
    card("How the input was read", null, list(data.notes.map(inWords))),
    card(
      "Left out of this report",
      null,
      data.left_out.length
        ? list(data.left_out)
        : nothing("No store, series or alert is left out."),
    ),
  );
  const shown = [...sections, ["about", "About this run", aboutRun]].filter(
    ([, , content]) => content,
  );
  const follow = (id) => (event) => {
    event.preventDefault(); // or the link would replace the view in the address
    goTo(id);
  };
  document.title = `${title}, ${fullDay(AS_OF)}`;
  document.body.append(
    html(
      "header",
      html(
        "div.bar",
        html("span.brand", "dlfm"),
        html(
          "nav",
          shown.map(([id, heading]) => html("a", { href: `#${id}`, click: follow(id) }, heading)),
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
          list(data.warnings.map(inWords)),
        ),
      shown.map(([id, heading, content], i) =>
        html("section", { id, tabindex: -1 }, i > 0 && html("h2", heading), content),
      ),
      html(
        "footer.hint",
        `Forecast by dlfm ${data.dlfm_version}. This file works offline and sends nothing anywhere.`,
      ),
    ),
  );
}
