// Keeps the page up to date, sends forms without leaving it, and zooms. The page works without this.
"use strict";

const PAUSE = 1000 * Number(document.body.dataset.refresh);
const PATIENCE = 10000;
const LEAST_DRAG = 8;
// The buttons whose forms are under way, and a trend that is being dragged across. Refreshes wait for them.
const busy = new Set();
// Counts the forms that have been answered. A refresh from before the last is stale.
let turn = 0;

// Make `old` like `fresh` by changing only what differs, so that focus, scrolling and typed text stay.
function update(old, fresh) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  if (old.isEqualNode(fresh) || old.getAttribute("id") === "unsent") return;
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    if (name === "value" && old === document.activeElement && old.type === "datetime-local") continue;
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
    else if (old.getAttribute(name) !== fresh.getAttribute(name)) old.setAttribute(name, fresh.getAttribute(name));
  }
  const key = (node) => node.getAttribute?.("id") ?? "";
  const wanted = new Set([...fresh.childNodes].map(key));
  const named = new Map([...old.children].filter(key).map((child) => [key(child), child]));
  const remove = (node) => { const after = node.nextSibling; node.remove(); return after; };
  let next = old.firstChild;
  for (const child of [...fresh.childNodes]) {
    while (next && key(next) && !wanted.has(key(next))) next = remove(next);
    const match = key(child) ? named.get(key(child)) : next && !key(next) && next.nodeName === child.nodeName && next;
    named.delete(key(child));
    // Moving an element would take its focus away, so what is nameless before it gives way instead.
    while (match && next && next !== match && !key(next)) next = remove(next);
    if (match && match === next) next = next.nextSibling;
    else old.insertBefore(match || child, next);
    if (match) update(match, child);
  }
  while (next) next = remove(next);
}

function warn(id, words) {
  Object.assign(document.getElementById(id), { textContent: words, hidden: !words });
}

function showLoss(words) {
  warn("lost", `${words} What you see is old.`);
  document.body.classList.add("old");
  for (const badge of document.querySelectorAll(".present .badge")) {
    badge.textContent = badge.textContent.replace(/Good|Uncertain|Bad/, "Unknown");
    badge.className = "badge";
  }
}

async function load(url, options) {
  const response = await fetch(url, { ...options, signal: AbortSignal.timeout(PATIENCE) });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  // A proxy's own error page is no answer from the service.
  if (!page.getElementById("alerts")) throw new Error(response.statusText);
  return { url: response.url, body: page.body, problem: page.getElementById("problem")?.textContent };
}

async function refresh() {
  const mine = turn;
  try {
    const { body, problem } = await load(location.href);
    if (problem) showLoss(problem);
    else if (!busy.size && mine === turn) update(document.body, body);
  } catch {
    showLoss("No contact with the service.");
  }
  setTimeout(refresh, PAUSE);
}

document.addEventListener("submit", async (event) => {
  const form = event.target;
  if (!form.hasAttribute("data-stay")) return;
  event.preventDefault();
  if (busy.has(event.submitter)) return;
  busy.add(event.submitter);
  warn("unsent", "");
  try {
    const fields = new URLSearchParams(new FormData(form, event.submitter));
    const { url, body, problem } = await load(form.getAttribute("action"), { method: "POST", body: fields });
    if (problem) {
      warn("unsent", problem);
    } else {
      history.replaceState(null, "", url);
      update(document.body, body);
      // The service has put the fields of a refused form back as their defaults.
      form.reset();
    }
  } catch {
    warn("unsent", "The service did not answer. Look at the last changes before you try again.");
  }
  busy.delete(event.submitter);
  turn += 1;
});

// The second click of a double click would act on what the first has just changed.
document.addEventListener("click", (event) => {
  if (event.detail > 1 && event.target.closest("button")) event.preventDefault();
});

document.addEventListener("pointerdown", (down) => {
  const trend = down.target.closest(".trend > svg");
  if (!trend || down.button) return;
  const box = trend.getBoundingClientRect();
  const choice = trend.querySelector(".choice");
  const place = (event) => Math.min(Math.max(event.clientX - box.left, 0), box.width);
  const ends = (event) => [place(down), place(event)].sort((a, b) => a - b);
  const finish = (event) => {
    const [left, right] = ends(event);
    const [start, end] = [Number(trend.dataset.start), Number(trend.dataset.end)];
    const time = (x) => new Date(start + ((end - start) * x) / box.width).toISOString();
    trend.onpointermove = trend.onpointerup = trend.onpointercancel = null;
    choice.removeAttribute("width");
    busy.delete(trend);
    if (event.type === "pointerup" && right - left >= LEAST_DRAG) {
      const name = new URLSearchParams(location.search).get("name");
      location.search = new URLSearchParams({ name, start: time(left), end: time(right) });
    }
  };
  busy.add(trend);
  trend.setPointerCapture(down.pointerId);
  trend.onpointerup = trend.onpointercancel = finish;
  trend.onpointermove = (event) => {
    const [left, right] = ends(event);
    choice.setAttribute("x", left);
    choice.setAttribute("width", right - left);
  };
});

setTimeout(refresh, PAUSE);
