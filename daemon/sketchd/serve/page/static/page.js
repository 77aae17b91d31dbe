// Keeps the parts marked data-live up to date, and says so when they are not. The page works without this.

const EVERY_MS = 2500;
const OVERDUE_MS = 10000;
const TIMEOUT_MS = 15000;
const PAUSED = "Paused while you select";
const ONLY_STATE = "?only=state";

let shownAt = Date.now();
let trouble = ""; // why the last refresh changed nothing

// Changes a node to equal another. What is the same stays in place, and so keeps the focus and any click on it.
function morph(node, fresh) {
  if (node.isEqualNode(fresh)) return;
  if (node.nodeType !== Node.ELEMENT_NODE) {
    node.data = fresh.data;
    return;
  }
  for (const name of node.getAttributeNames()) if (!fresh.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  let next = node.firstChild;
  const removeUpTo = (end) => {
    while (next !== end) [next] = [next.nextSibling, next.remove()];
  };
  for (const child of [...fresh.childNodes]) {
    const match = counterpart(child, next);
    if (match) {
      removeUpTo(match);
      morph(match, child);
      next = match.nextSibling;
    } else {
      node.insertBefore(child, next);
    }
  }
  removeUpTo(null);
}

function counterpart(fresh, first) {
  for (let node = first; node; node = node.nextSibling) {
    if (node.nodeName === fresh.nodeName && node.id === fresh.id) return node;
    if (fresh.nodeType !== Node.ELEMENT_NODE) break;
  }
  return null;
}

// Rows that move would put other text into a selection, another link under a button that is held down, or another
// key's chart under a span that is being chosen.
function isInUse(part) {
  const selection = getSelection();
  return part.matches(":active, :has(.choosing)") || (!selection.isCollapsed && selection.containsNode(part, true));
}

async function fetchPage() {
  // An address that holds a password cannot be fetched; the browser remembers it anyway.
  const address = location.origin + location.pathname + document.body.dataset.refresh;
  const response = await fetch(address, { cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
  return new DOMParser().parseFromString(await response.text(), "text/html");
}

// Returns why the page stays as it is, or nothing once it is up to date.
async function refresh() {
  const fresh = await fetchPage().catch(() => null);
  if (!fresh?.getElementById("state")) return "No answer"; // sketchd's pages for errors have that too
  const parts = [...document.querySelectorAll("[data-live]")];
  if (parts.some(isInUse)) return PAUSED;
  const shape = (page) => [...page.querySelectorAll("[data-live], form:not(#differs *)")].map((part) => part.id).join();
  if (document.body.dataset.refresh === ONLY_STATE || shape(fresh) === shape(document)) {
    for (const part of parts) morph(part, fresh.getElementById(part.id));
    shownAt = Date.now();
    document.dispatchEvent(new Event("refreshed"));
  } else {
    location.reload(); // sketchd has started, or has another config
  }
  return "";
}

function age(ms) {
  const seconds = Math.floor(ms / 1000);
  if (seconds < 120) return `${seconds} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}

function showTrouble() {
  const state = document.getElementById("state");
  const sinceMs = Date.now() - shownAt;
  const why = trouble || (sinceMs > OVERDUE_MS ? "Waiting for an answer" : "");
  const alert = document.querySelector("#stale .pill");
  if (alert.textContent !== why) alert.textContent = why;
  document.querySelector("#stale .dim").textContent = `updated ${age(sinceMs + Number(state.dataset.ageMs))} ago`;
  document.getElementById("stale").hidden = !why;
  state.hidden = Boolean(why);
  document.body.classList.toggle("stale", Boolean(why) && why !== PAUSED);
}

async function keepLive() {
  try {
    if (!document.hidden) trouble = await refresh();
  } finally {
    showTrouble();
    setTimeout(keepLive, EVERY_MS);
  }
}

setTimeout(keepLive, EVERY_MS);
setInterval(showTrouble, 1000);
document.addEventListener("visibilitychange", showTrouble);
