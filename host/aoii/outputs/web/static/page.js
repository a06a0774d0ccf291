// Keeps the page up to date and sends its commands.
//
// The monitor draws every page whole. This fetches it again and again, and changes only what
// differs, so that focus, selection, typing and scrolling stay as they are.
"use strict";

const RENEW_MS = 2000;
const PATIENCE_MS = 10000;
const ANSWER_MS = 10000;
const byId = (id) => document.getElementById(id);

function isSelected(node) {
  const selection = getSelection();
  return !selection.isCollapsed && selection.getRangeAt(0).intersectsNode(node);
}

function isInUse(node) {
  return node.contains(document.activeElement) || isSelected(node);
}

function kindOf(node) {
  return `${node.nodeName} ${node.dataset?.key ?? node.id ?? ""}`;
}

function update(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (!isSelected(old)) old.data = fresh.data;
    return;
  }
  for (const { name } of [...old.attributes]) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  updateChildren(old, fresh);
}

function updateChildren(parent, freshParent) {
  const spare = new Map();
  for (const child of parent.childNodes) {
    if (!spare.has(kindOf(child))) spare.set(kindOf(child), []);
    spare.get(kindOf(child)).push(child);
  }
  const wanted = [...freshParent.childNodes].map((fresh) => {
    const old = spare.get(kindOf(fresh))?.shift();
    if (old) update(old, fresh);
    return old ?? fresh;
  });
  for (const child of [...spare.values()].flat()) child.remove();

  let place = parent.firstChild;
  for (const child of wanted) {
    const isAhead = place && place.compareDocumentPosition(child) & Node.DOCUMENT_POSITION_FOLLOWING;
    // To move an element takes its focus and selection, so the others go round such a one.
    const stays = child === place || (child.parentNode === parent && isAhead && isInUse(child));
    if (stays) place = child.nextSibling;
    else parent.insertBefore(child, place);
  }
}

function applyFilter() {
  const wanted = byId("filter")?.value.trim().toLowerCase() ?? "";
  for (const row of document.querySelectorAll("[data-name]")) {
    row.hidden = !row.dataset.name.toLowerCase().includes(wanted);
  }
}

let renewedAt = new Date();
let timer;
let latestRenewal = 0;

async function renew() {
  clearTimeout(timer);
  if (document.hidden) return;
  const renewal = ++latestRenewal;
  let complaint = "";
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) });
    // The token has changed, or the node is gone. The monitor has a page that says so.
    if ([401, 404].includes(response.status)) return location.reload();
    if (!response.ok) throw new Error(response.statusText);
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
    if (renewal !== latestRenewal) return;
    if (fresh.body.dataset.edition !== document.body.dataset.edition) return location.reload();
    for (const part of fresh.querySelectorAll("[data-live]")) update(byId(part.id), part);
    document.title = fresh.title;
    applyFilter();
    renewedAt = new Date();
  } catch {
    if (renewal !== latestRenewal) return;
    const since = renewedAt.toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });
    complaint = `The monitor does not answer. This page is from ${since}. Still trying.`;
  }
  if (byId("lost").textContent !== complaint) byId("lost").textContent = complaint;
  timer = setTimeout(renew, RENEW_MS);
}

let answerTimer;

function tell(text, isRefusal = false) {
  clearTimeout(answerTimer);
  byId("answer").textContent = text;
  byId("answer").classList.toggle("refused", isRefusal);
  if (text) answerTimer = setTimeout(tell, ANSWER_MS * (isRefusal ? 3 : 1), "");
}

async function command(address) {
  try {
    const answer = await (await fetch(address, { method: "POST" })).json();
    tell(answer.text ?? answer.error, "error" in answer);
  } catch {
    tell("The monitor does not answer.", true);
  }
  renew();
}

function showReadout(event) {
  const chart = event.target.closest?.(".plot")?.closest("[data-readouts]");
  const readout = byId("readout");
  readout.textContent = "";
  if (!chart) return;
  const box = chart.querySelector(".plot").getBoundingClientRect();
  const percent = (100 * (event.clientX - box.left)) / box.width;
  const found = JSON.parse(chart.dataset.readouts).findLast(([start]) => start <= percent);
  readout.textContent = found?.[1] ?? "";
  const left = Math.min(event.clientX + 12, document.body.clientWidth - readout.offsetWidth - 4);
  readout.style.left = `${left}px`;
  readout.style.top = `${event.clientY - 36}px`;
}

document.addEventListener("click", (event) => {
  const button = event.target.closest("[data-command]");
  const span = event.target.closest("[data-span]");
  if (button) command(button.dataset.command);
  if (span && !(event.ctrlKey || event.metaKey || event.shiftKey)) {
    event.preventDefault();
    history.replaceState(null, "", span.href);
    renew();
  }
});
document.addEventListener("keydown", (event) => event.key === "Escape" && tell(""));
document.addEventListener("input", applyFilter);
document.addEventListener("pointermove", showReadout);
document.addEventListener("pointerdown", showReadout);
document.addEventListener("scroll", showReadout);
document.addEventListener("visibilitychange", renew);
timer = setTimeout(renew, RENEW_MS);
