// Keeps the parts of a page fresh, and says so when it cannot. All markup comes from the server.

const STALE_MS = 15_000;
const RETRY_MS = 2_000;
const PATIENCE_MS = 120_000;

const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
const dialog = document.querySelector("dialog");
const parts = [...document.querySelectorAll("[data-part]")].map((element) => ({ element }));
const vital = parts.find((part) => "vital" in part.element.dataset);
const plainTitle = document.title; // A hidden page does not ask, so its tab must claim nothing.
let heard = Date.now();

function parsed(html) {
  const template = document.createElement("template");
  template.innerHTML = html;
  return template.content;
}

// Edits in place, so that the focus, a half-typed number and a tap on its way all survive a refresh.
function patch(shown, wanted) {
  const byId = new Map([...shown.children].filter((child) => child.id).map((child) => [child.id, child]));
  const ids = new Set([...wanted.children].map((child) => child.id));
  for (const [id, child] of byId) if (!ids.has(id)) child.remove();
  let next = shown.firstChild;
  for (const node of [...wanted.childNodes]) {
    const old = node.id ? byId.get(node.id) : next?.id ? null : next;
    if (old?.nodeName !== node.nodeName) {
      shown.insertBefore(node, next);
      continue;
    }
    if (old === next) next = next.nextSibling;
    else shown.insertBefore(old, next);
    if (node.nodeType === Node.TEXT_NODE) {
      if (old.data !== node.data) old.data = node.data;
    } else if (!old.isEqualNode(node)) {
      for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      patch(old, node);
    }
  }
  while (next) {
    const surplus = next;
    next = next.nextSibling;
    surplus.remove();
  }
}

async function refresh(part) {
  clearTimeout(part.timer);
  part.request?.abort();
  const request = (part.request = new AbortController());
  if (document.hidden) return;
  const limit = setTimeout(() => request.abort(), part === vital ? STALE_MS : PATIENCE_MS);
  const query = new URLSearchParams(location.search);
  query.set("zone", zone);
  let wait = RETRY_MS;
  try {
    const response = await fetch(`${part.element.dataset.part}?${query}`, { signal: request.signal });
    if (response.status === 401) return location.reload();
    if (!response.ok) throw new Error(response.statusText);
    patch(part.element, parsed(await response.text()));
    part.element.classList.remove("old");
    wait = 1000 * Number(response.headers.get("Dapctl-Refresh")) || wait;
    if (part === vital) heard = Date.now();
  } catch {
    if (part.request !== request) return;
    part.element.classList.add("old");
    part.element.querySelector(".loading")?.replaceChildren("This could not be loaded. Trying again…");
  } finally {
    clearTimeout(limit);
  }
  if (part.request === request) part.timer = setTimeout(refresh, wait, part);
  showContact();
}

function showContact() {
  const lost = Date.now() - heard > STALE_MS || vital.element.classList.contains("old");
  const title = vital.element.querySelector("[data-title]")?.dataset.title ?? "Loading";
  document.body.classList.toggle("lost", lost);
  document.querySelector("#since").textContent = new Date(heard).toLocaleString();
  document.title = document.hidden ? plainTitle : `${lost ? "No contact" : title} · dapctl`;
}

function refreshAll() {
  showContact();
  parts.forEach(refresh);
}

// The choice of a stretch or a search lives in the address, so that it can be kept as a bookmark.
function choose(search) {
  history.replaceState(null, "", search);
  parts.filter((part) => "chosen" in part.element.dataset).forEach(refresh);
}

async function send(form, button) {
  const body = new URLSearchParams(new FormData(form, button));
  const headers = { "X-Xsrftoken": document.body.dataset.token };
  const buttons = form.querySelectorAll("button");
  buttons.forEach((each) => (each.disabled = true));
  try {
    const signal = AbortSignal.timeout(STALE_MS);
    const response = await fetch(form.getAttribute("action"), { method: "POST", body, headers, signal });
    if (response.status === 401) return location.reload();
    dialog.replaceChildren(parsed(await response.text()));
    if (response.ok) form.reset();
  } catch {
    dialog.replaceChildren(document.querySelector("#unanswered").content.cloneNode(true));
  }
  buttons.forEach((each) => (each.disabled = false));
  dialog.close();
  dialog.showModal();
  refreshAll();
}

document.addEventListener("submit", (event) => {
  if (!("steers" in event.target.dataset) || event.submitter?.formMethod === "dialog") return;
  event.preventDefault();
  send(event.target, event.submitter);
});
document.addEventListener("click", (event) => {
  const link = event.target.closest("a[data-choice]");
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  link.closest("[data-part]").classList.add("old");
  choose(link.href);
});
document.querySelector("#find")?.addEventListener("input", (event) => {
  choose(`?${new URLSearchParams({ find: event.target.value })}`);
});
document.addEventListener("visibilitychange", refreshAll);
setInterval(showContact, 1000);
refreshAll();
