// A list with a search box. It is one stop for Tab, and the arrow keys move within it.

/** `entries` have `fields` to search, `cells` to show, and `choose(byHand)`. */
function searchList(label, mostShown = 100) {
  let entries = [],
    chosen = null,
    move = () => {};
  function keydown(event) {
    const by = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (!by) return;
    event.preventDefault();
    move(by, event.target !== box);
  }
  const box = html("input", {
    type: "search",
    placeholder: label,
    "aria-label": label,
    autocomplete: "off",
    input: () => search(null, true),
    keydown,
  });
  const [results, tally] = [html("div.results", { keydown }), html("p.hint", { role: "status" })];

  /** The entries that have every word. Those in which words are whole fields, in order, lead. */
  function matches() {
    const text = box.value.toLowerCase().trim(),
      words = text.split(/\s+/);
    if (!text) return entries;
    const scored = entries.flatMap((entry) => {
      const fields = entry.fields.map((field) => field.toLowerCase());
      if (!words.every((word) => fields.some((field) => field.includes(word)))) return [];
      const whole = words.filter((word) => fields.includes(word)).length;
      const inOrder = fields.slice(0, 2).join(" ") === text;
      return [[entry, fields.includes(text) ? words.length + 1 : whole + inOrder / 2]];
    });
    return scored.sort((a, b) => b[1] - a[1]).map(([entry]) => entry);
  }

  function search(wanted, byHand) {
    const found = matches(),
      shown = found.slice(0, mostShown);
    chosen = found.includes(wanted) ? wanted : found[0];
    if (chosen && !shown.includes(chosen)) shown.unshift(chosen);
    const buttons = shown.map((entry, i) =>
      html("button", { click: () => mark(i, true) }, entry.cells()),
    );
    function mark(i, byHand) {
      buttons.forEach((button, j) => {
        button.setAttribute("aria-pressed", i === j);
        button.tabIndex = i === j ? 0 : -1;
      });
      (chosen = shown[i]).choose(byHand);
    }
    move = (by, takesFocus) => {
      const i = shown.indexOf(chosen) + by;
      if (!shown[i]) return;
      mark(i, true);
      buttons[i].scrollIntoView({ block: "nearest" });
      if (takesFocus) buttons[i].focus();
    };
    fill(results, buttons.length ? buttons : nothing("No match in this report."));
    const rest = shown.length < found.length ? "; search for others" : "";
    tally.textContent = `Showing ${number(shown.length)} of ${number(found.length)}${rest}`;
    if (!chosen) return node.dispatchEvent(new Event("nomatch"));
    const at = shown.indexOf(chosen);
    mark(at, byHand);
    results.scrollTop = at && buttons[at].offsetTop - results.clientHeight / 3;
  }
  const node = html("div.card.finder", box, results, tally);
  return {
    node,
    offer(offered, wanted = chosen) {
      entries = offered;
      if (wanted && !matches().includes(wanted)) box.value = "";
      search(wanted, false);
    },
    reveal(entry) {
      box.value = "";
      search(entry, true);
      node.closest("section").scrollIntoView();
      results.querySelector("[aria-pressed=true]").focus({ preventScroll: true });
    },
  };
}
