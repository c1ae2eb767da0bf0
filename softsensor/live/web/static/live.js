// Keeps the parts marked data-live up to date. The page works without this, by reloading.
"use strict";

const PAUSE = 1000 * Number(document.body.dataset.refresh);
const PATIENCE = 10000;

function inUse(part) {
  const fields = [...part.querySelectorAll("input:not([type=hidden])")];
  return part.matches(":active") || fields.some((field) => field.value || field === document.activeElement);
}

async function refresh() {
  let contact = false;
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE) });
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
    for (const part of document.querySelectorAll("[data-live]")) {
      const next = fresh.getElementById(part.id);
      if (next && !next.isEqualNode(part) && !inUse(part)) part.replaceWith(next);
    }
    contact = response.ok;
  } catch {
    // The service is away, which the banner says.
  }
  document.getElementById("lost").hidden = contact;
  document.body.classList.toggle("old", !contact);
  setTimeout(refresh, PAUSE);
}

setTimeout(refresh, PAUSE);
