// Keeps the page current. What has not changed is left alone, so that a selection or a tooltip lasts.

const REST_MS = 2000;

async function refresh() {
  const response = await fetch(location.href);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html").querySelector("main");
  const shown = document.querySelector("main");
  if (!fresh) {
    throw new Error(response.statusText);
  }
  if (!fresh.isEqualNode(shown)) {
    const scrolled = shown.querySelector(".map")?.scrollLeft ?? 0;
    shown.replaceWith(fresh);
    fresh.querySelector(".map")?.scrollTo(scrolled, 0);
  }
}

async function tick() {
  if (!document.hidden) {
    document.getElementById("lost").hidden = await refresh().then(() => true, () => false);
  }
  setTimeout(tick, REST_MS);
}

setTimeout(tick, REST_MS);
