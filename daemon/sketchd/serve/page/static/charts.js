// Gives the charts of a sketch's page a readout, and asks what differs in a span that is dragged across one.

const MINUTE_MS = 60000;
const LEAST_DRAG_PX = 6;
const RETRY_MS = 1500;
const MOST_TRIES = 20;

const readout = document.getElementById("readout");
let cursor = null; // the chart and the time that the readout is for
let choice = null; // while a span is being chosen: its chart, and the time at which it began
let pressed = null; // the chart on which a pointer is down, and where it came down
let asking = null; // aborts the question that is under way

function axisOf(chart) {
  const { from, to, step, times } = chart.closest("table").dataset;
  return { from: Number(from), to: Number(to), step: Number(step), times: times.split(" ").map(Number) };
}

// Returns the index of the point, or of the step, that is nearest to a time.
function indexAt({ times, step }, time) {
  const distances = times.map((start) => Math.abs(start + step / 2 - time));
  return distances.indexOf(Math.min(...distances));
}

function middleOf({ times, step }, index) {
  return times[Math.min(Math.max(index, 0), times.length - 1)] + step / 2;
}

function timeAt(chart, x) {
  const axis = axisOf(chart);
  const { left, width } = chart.querySelector("svg").getBoundingClientRect();
  return middleOf(axis, indexAt(axis, axis.from + ((x - left) / width) * (axis.to - axis.from)));
}

// A span consists of steps, the last of which may be short. Without steps it has whole minutes, as a history's panes are.
function chosenSpan() {
  const { step, to } = axisOf(choice.chart);
  const [first, last] = [choice.time, cursor.time].sort((a, b) => a - b);
  if (step) return [first - step / 2, Math.min(last + step / 2, to)];
  return [Math.floor(first / MINUTE_MS) * MINUTE_MS, (Math.floor(last / MINUTE_MS) + 1) * MINUTE_MS];
}

function short(value, roundingMode = "halfExpand") {
  if (Number.isNaN(value)) return "–";
  const size = Math.abs(value);
  const digits = size >= 1000 && size < 1e6 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 4 };
  const text = value.toLocaleString("en-US", { ...digits, roundingMode, notation: size < 1e6 ? "standard" : "compact" });
  return text.replace("-", "−").replace(/B$/, "G").replace(/[MGT]$/, " $&");
}

function figures(point) {
  const [estimate, lower, upper, reasons] = point.split(" ");
  const [value, least, most] = [estimate, lower, upper].map(Number);
  let bounds = least === most ? "exact" : `${short(least, "floor")} to ${short(most, "ceil")}`;
  if (most === Infinity) bounds = least === -Infinity ? "unknown" : `at least ${short(least, "floor")}`;
  else if (least === -Infinity) bounds = `at most ${short(most, "ceil")}`;
  else if (Number.isNaN(value) && !(least < most)) bounds = "no answer for this time";
  return [short(value), reasons ? `${bounds} (${reasons.replaceAll(",", ", ")})` : bounds];
}

function period(from, to, timeZone) {
  const second = from % MINUTE_MS || to % MINUTE_MS ? "2-digit" : undefined;
  const parts = { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", second, timeZoneName: "short" };
  return new Intl.DateTimeFormat("en-GB", { ...parts, timeZone }).formatRange(from, to);
}

function showReadout() {
  readout.hidden = !cursor?.chart.isConnected;
  if (readout.hidden) return;
  const { chart, time } = cursor;
  const axis = axisOf(chart);
  const index = indexAt(axis, time);
  const [from, to] = choice ? chosenSpan() : [axis.times[index], Math.min(axis.times[index] + axis.step, axis.to)];
  const local = new Date(from).getTimezoneOffset() ? period(from, to) : "";
  const lines = [...figures(chart.dataset.points.split(";")[index]), period(from, to, "UTC"), local];
  if (choice) lines.splice(0, 2, "What differs here?", "");
  lines.forEach((line, at) => {
    if (readout.children[at].textContent !== line) readout.children[at].textContent = line;
  });
  const { left, top, width } = chart.querySelector("svg").getBoundingClientRect();
  const x = left + width * shareOf(axis, middleOf(axis, index)) - readout.offsetWidth / 2;
  readout.style.left = `${Math.max(Math.min(x, document.documentElement.clientWidth - readout.offsetWidth - 4), 4)}px`;
  readout.style.top = `${scrollY + top - readout.offsetHeight - 4}px`;
}

function shareOf({ from, to }, time) {
  return Math.min(Math.max((time - from) / (to - from), 0), 1);
}

// Marks the cursor and the span in all charts. A refresh takes these marks away, so they are set again after each.
function show() {
  const table = document.querySelector("table[data-times]");
  const asked = document.getElementById("differs")?.dataset;
  if (table) {
    const axis = axisOf(table);
    const [from, to] = choice ? chosenSpan() : [asked.from ?? 0, asked.to ?? 0];
    table.classList.toggle("choosing", Boolean(pressed || choice));
    table.style.setProperty("--span-from", shareOf(axis, from));
    table.style.setProperty("--span-to", shareOf(axis, to));
    table.style.setProperty("--cursor", cursor ? shareOf(axis, middleOf(axis, indexAt(axis, cursor.time))) : -1);
  }
  showReadout();
}

function setStatus(text, kind) {
  const panel = document.getElementById("differs");
  const status = Object.assign(document.createElement("p"), { className: kind, textContent: text });
  status.setAttribute("role", "status");
  panel.replaceChildren(panel.firstElementChild, status);
}

// sketchd refuses a request while ranges have used up their share of its time.
async function fetchWhenFree(address, signal) {
  for (let tries = 1; ; tries++) {
    const response = await fetch(address, { cache: "no-store", signal });
    if (response.status !== 503 || tries === MOST_TRIES) return response;
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
}

async function askWhatDiffers(chart, [from, to]) {
  const query = new URLSearchParams([...new URLSearchParams(location.search)].filter(([name]) => !name.startsWith("span.")));
  for (const [label, value] of Object.entries(JSON.parse(chart.dataset.key))) query.set(`span.${label}`, value);
  query.set("span_from", new Date(from).toISOString().replace(".000", ""));
  query.set("span_to", new Date(to).toISOString().replace(".000", ""));
  query.set("only", "differs");
  asking?.abort();
  const { signal } = (asking = new AbortController());
  Object.assign(document.getElementById("differs").dataset, { from, to });
  setStatus("Comparing…", "empty");
  try {
    const response = await fetchWhenFree(`${location.origin}${location.pathname}?${query}`, signal);
    const panel = new DOMParser().parseFromString(await response.text(), "text/html").getElementById("differs");
    if (!panel) throw new Error(response.statusText);
    const shared = new URL(response.url).searchParams;
    shared.delete("only");
    history.replaceState(null, "", `?${shared.toString().replaceAll("%3A", ":")}`);
    document.getElementById("differs").replaceWith(panel);
  } catch {
    if (signal.aborted) return;
    setStatus("sketchd is busy, or does not answer. Choose the span again.", "notice");
  }
  if (!pressed && !choice) {
    cursor = null;
    document.getElementById("differs").focus({ preventScroll: true });
    document.getElementById("differs").scrollIntoView({ block: "nearest" });
  }
  show();
}

function finishChoice() {
  const [chart, span] = [choice.chart, chosenSpan()];
  choice = null;
  askWhatDiffers(chart, span);
}

function chartOf(event) {
  return event.target.closest?.(".chart[data-points]");
}

document.addEventListener("pointerdown", (event) => {
  const chart = event.button === 0 && chartOf(event);
  choice = null;
  cursor = chart ? { chart, time: timeAt(chart, event.clientX) } : null;
  pressed = chart ? { ...cursor, x: event.clientX } : null;
  if (chart) chart.setPointerCapture(event.pointerId);
  show();
});

document.addEventListener("pointermove", (event) => {
  const chart = pressed?.chart ?? chartOf(event);
  if (!pressed && (choice || (!chart && !cursor))) return;
  cursor = chart ? { chart, time: timeAt(chart, event.clientX) } : null;
  if (pressed && Math.abs(event.clientX - pressed.x) >= LEAST_DRAG_PX) choice = pressed;
  show();
});

document.addEventListener("pointerup", () => {
  if (pressed && choice) finishChoice();
  pressed = null;
  show();
});

document.addEventListener("pointercancel", () => {
  pressed = choice = cursor = null; // the finger is scrolling the page
  show();
});

document.addEventListener("focusin", (event) => {
  const chart = chartOf(event);
  if (!chart || cursor?.chart === chart) return;
  cursor = { chart, time: middleOf(axisOf(chart), Infinity) };
  show();
});

document.addEventListener("focusout", (event) => {
  if (!pressed && chartOf(event) === cursor?.chart) choice = cursor = null;
  show();
});

document.addEventListener("keydown", (event) => {
  const chart = chartOf(event);
  if (!chart || event.altKey || event.ctrlKey || event.metaKey) return;
  const axis = axisOf(chart);
  const move = { ArrowLeft: -1, ArrowRight: 1, PageUp: -10, PageDown: 10, Home: -Infinity, End: Infinity }[event.key];
  const time = cursor?.time ?? middleOf(axis, Infinity);
  if (move) {
    choice = event.shiftKey ? (choice ?? { chart, time }) : null;
    cursor = { chart, time: middleOf(axis, indexAt(axis, time) + move) };
  } else if (event.key === "Enter" && choice) {
    finishChoice();
  } else if (event.key === "Escape") {
    pressed = choice = cursor = null;
  } else {
    return;
  }
  event.preventDefault();
  show();
});

document.addEventListener("refreshed", show);
addEventListener("resize", show);
show();
