// SVG charts, drawn again whenever their box changes width, so that text keeps its size.

function responsive(label, height, draw) {
  const box = html("div.chart");
  let drawn = 0;
  const redraw = () => {
    const width = box.clientWidth;
    if (!width || width === drawn) return;
    drawn = width;
    // The viewBox lets paper shrink a chart, which is not drawn again for it.
    const frame = { width, height, viewBox: `0 0 ${width} ${height}`, role: "img" };
    fill(box, svg("svg", frame, { "aria-label": label }, draw(width, box)));
  };
  box.style.height = `${height}px`;
  new ResizeObserver(redraw).observe(box);
  return box;
}

const scale = (from, to, start, end) => (value) =>
  start + ((value - from) / (to - from)) * (end - start);
const line = (tag, x1, y1, x2, y2) => svg(tag, { x1, y1, x2, y2 });
const label = (x, y, anchor, text) => svg("text", { x, y, "text-anchor": anchor }, text);
const compact = (value) =>
  minus(value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 }));

/** Round values that span zero and all of `values`. */
function roundTicks(values, smallestStep) {
  const [low, high] = [Math.min(0, ...values), Math.max(smallestStep, ...values)];
  const rough = Math.max((high - low) / 5, smallestStep),
    power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.floor(low / step);
  return Array.from({ length: Math.ceil(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

/** The positions of each stretch of values that are not null. */
function stretches(values) {
  const found = [];
  values.forEach((value, i) => {
    if (value === null) return;
    if (i === 0 || values[i - 1] === null) found.push([]);
    found.at(-1).push(i);
  });
  return found;
}

/** Layers for a forecast: its bands, widest first, and its mean. It starts `after` so many steps. */
function fanLayers(fan, after = 0) {
  const placed = (values) => [...Array(after).fill(null), ...values];
  const bands = data.bands
    .filter(([low]) => fan[low])
    .map((band, i) => ({
      look: i ? "inner" : "outer",
      name: bandName(band),
      low: placed(fan[band[0]]),
      values: placed(fan[band[1]]),
    }));
  return [...bands, { look: "mean", name: "Forecast mean", values: placed(fan.mean) }];
}

function drawLayer({ look, values, low }, x, y) {
  const half = Math.abs(x(1) - x(0)) / 2;
  if (look === "bars") {
    const width = Math.min(1.44 * half, 24);
    return stretches(values)
      .flat()
      .map((i) => {
        const height = Math.max(y(0) - y(values[i]), 1);
        return svg("rect.bars", { x: x(i) - width / 2, y: y(0) - height, width, height });
      });
  }
  if (look === "alerts")
    return stretches(values)
      .flat()
      .map((i) => svg("circle.alerts", { cx: x(i), cy: y(values[i]), r: 4.5 }));
  return stretches(values).map((steps) => {
    const points = (of) =>
      steps.length > 1
        ? steps.map((i) => `${x(i)},${y(of[i])}`)
        : [-1, 1].map((side) => `${x(steps[0]) + (side * half) / 2},${y(of[steps[0]])}`);
    return low
      ? svg(`polygon.${look}`, { points: [...points(values), ...points(low).reverse()].join(" ") })
      : svg(`polyline.${look}`, { points: points(values).join(" ") });
  });
}

/** Steps to label, and their text. Of the round dates that suit the step, as many as have room. */
function timeTicks(times, room) {
  const steps = times.map((_, i) => i);
  const starts = (unit) => steps.filter((i) => i > 0 && unit(times[i]) > unit(times[i - 1]));
  const month = (time) => 12 * new Date(time).getUTCFullYear() + new Date(time).getUTCMonth();
  const months = STEP === "month" ? steps : starts(month);
  if (STEP === "month" || (STEP === "week" && months.length > 3)) {
    const least = months.length / room,
      every = [1, 2, 3, 6].find((n) => n >= least) ?? 12 * Math.ceil(least / 12);
    return months.filter((i) => month(times[i]) % every === 0).map((i) => [i, shortMonth(times[i])]);
  }
  const mondays = steps.filter((i) => times[i] % (7 * DAY) === 4 * DAY);
  const midnights = starts((time) => Math.floor(time / DAY));
  const round = (STEP === "day" ? [mondays, midnights] : []).find((found) => found.length > 2);
  const ticks = round ?? steps,
    format = round || times.every((time) => time % DAY === 0) ? shortDay : clock;
  return ticks
    .filter((_, n) => n % Math.ceil(ticks.length / room) === 0)
    .map((i) => [i, format(times[i])]);
}

/** `layers` are { look, name, values, low }, with a value or null for each of `times`. */
function timeChart({ title, times, layers, height, when = stepDate, forecastFrom = 0 }) {
  layers = layers.filter(({ values }) => values.some((value) => value !== null));
  const known = ({ values }) => values.filter((value) => value !== null);
  const isWeighed = layers.some(
    (layer) => layer.look !== "mean" && !known(layer).every(Number.isInteger),
  );
  const ticks = roundTicks(layers.flatMap(known), isWeighed ? 0.01 : 1);
  const chart = responsive(title, height, (width, box) => {
    const [left, top, bottom] = [40, 12, height - 24];
    const x = scale(-0.5, times.length - 0.5, left, width),
      y = scale(ticks[0], ticks.at(-1), bottom, top);
    const cursor = line("line.cursor", -9, top, -9, bottom),
      tip = html("div.tip");
    let shown = Math.max(forecastFrom - 1, 0);
    function point(event) {
      const at = event.clientX - box.getBoundingClientRect().left;
      showStep(Math.floor(scale(left, width, 0, times.length)(at)));
    }
    function showStep(step) {
      const i = (shown = Math.min(Math.max(step, 0), times.length - 1));
      for (const end of ["x1", "x2"]) cursor.setAttribute(end, x(i));
      fill(tip, html("strong", when(times[i])), tipRows(layers, i));
      box.append(tip);
      tip.style.left = `${Math.max(0, x(i) > width / 2 ? x(i) - tip.offsetWidth - 12 : x(i) + 12)}px`;
    }
    const leave = () => {
      tip.remove();
      for (const end of ["x1", "x2"]) cursor.setAttribute(end, -9);
    };
    box.tabIndex = 0;
    box.onblur = leave;
    box.onkeydown = (event) => {
      const by = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      if (by) showStep(shown + by);
    };
    const divide = x(forecastFrom - 0.5);
    return [
      forecastFrom > 0 &&
        svg("rect.ahead", { x: divide, y: top, width: width - divide, height: bottom - top }),
      ticks.map((tick) => [
        line(tick ? "line.grid" : "line.axis", left, y(tick), width, y(tick)),
        label(left - 8, y(tick) + 4, "end", compact(tick)),
      ]),
      timeTicks(times, Math.floor(width / 84))
        .filter(([i]) => x(i) < width - 30)
        .map(([i, text]) => [
          line("line.axis", x(i), bottom, x(i), bottom + 4),
          label(x(i), height - 5, "middle", text),
        ]),
      layers.map((layer) => drawLayer(layer, x, y)),
      cursor,
      svg("rect.touch", {
        width,
        height,
        pointermove: point,
        pointerdown: point,
        pointerleave: (event) => event.pointerType === "mouse" && leave(), // a tap leaves at once
      }),
    ];
  });
  const key = layers.toReversed().map(({ look, name }) => html("span", html(`i.${look}`), name));
  return [layers.length > 1 && html("div.key", key), chart];
}

function tipRows(layers, i) {
  const rows = layers
    .toReversed()
    .filter(({ look, values }) => look !== "alerts" && (values[i] ?? null) !== null)
    .map(({ name, values, low }) =>
      html(
        "div",
        html("span", name),
        html("b", (low ? `${number(low[i])} to ` : "") + number(values[i])),
      ),
    );
  return rows.length ? rows : html("div", "Unknown");
}

/** A bar from zero for each of `rows`, { name, mean, text, look }, with a whisker if `low` and `high`.
 *  The axis reaches at least to `reach`. */
function barRows(rows, reach = 1e-9) {
  const ends = rows.flatMap(({ mean, low = mean, high = mean }) => [0, low, high]);
  const x = scale(Math.min(...ends), Math.max(...ends, reach), 0, 100);
  function stretch(tag, from, to) {
    const node = html(tag);
    node.style.left = `${x(Math.min(from, to))}%`;
    node.style.width = `${Math.abs(x(to) - x(from))}%`;
    return node;
  }
  return html(
    "div.bar-rows",
    rows.map(({ name, mean, low, high, text, look }) => [
      html("span.name", { title: name }, name),
      html(
        "span.track",
        stretch("i.zero", 0, 0),
        stretch(`i.amount.${look}`, 0, mean),
        high > low && stretch("i.whisker", low, high),
      ),
      html("span.number", text),
    ]),
  );
}

/** `points` are [quantile level, share of outcomes below it]. */
function calibrationChart(points) {
  const height = 230,
    ticks = [0, 0.25, 0.5, 0.75, 1];
  return responsive("Calibration", height, (width) => {
    const x = scale(0, 1, 44, width - 18),
      y = scale(0, 1, height - 24, 8);
    return [
      ticks.map((p) => [
        line("line.grid", x(0), y(p), x(1), y(p)),
        label(x(0) - 8, y(p) + 4, "end", percent(p)),
        label(x(p), height - 5, "middle", percent(p)),
      ]),
      line("line.ideal", x(0), y(0), x(1), y(1)),
      svg("polyline.mean", { points: points.map(([p, share]) => `${x(p)},${y(share)}`).join(" ") }),
      points.map(([p, share]) =>
        svg(
          "circle.point",
          { cx: x(p), cy: y(share), r: 4 },
          svg("title", `${percent(share)} fell below the ${percent(p, 4)} quantile`),
        ),
      ),
    ];
  });
}
