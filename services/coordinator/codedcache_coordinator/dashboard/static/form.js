// What the three forms share: one action at a time, with its progress and outcome in the form.

import { progress } from "./activity.js";
import { ApiError } from "./api.js";
import { element, fill, sentence, whenChanged } from "./dom.js";
import { whole } from "./format.js";

const LISTED_FAILURES = 5;

export const success = (...text) => element("p", { class: "good" }, text);
export const failure = (...text) => element("p", { class: "bad" }, text);

/** The first few of many failures, each given as its text. */
export function failures(texts) {
  const more = texts.length - LISTED_FAILURES;
  return [
    texts.slice(0, LISTED_FAILURES).map((text) => failure(text)),
    more > 0 && failure(`And ${whole(more)} more.`),
  ];
}

/** `action` gets the element for its progress, and resolves to the outcome to show. */
export function onSubmit(form, title, action) {
  const [button, bar, outcome] =
    [".primary", ".progress", ".outcome"].map((part) => form.querySelector(part));
  let busy = false;

  form.onsubmit = async (event) => {
    event.preventDefault();
    if (busy) return;
    busy = true;
    button.setAttribute("aria-disabled", true);
    fill(outcome);
    fill(bar, progress(title));
    try {
      fill(outcome, await action(bar));
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      fill(outcome, failure(sentence(error.message)));
    } finally {
      busy = false;
      button.removeAttribute("aria-disabled");
      fill(bar);
    }
  };
}

/** Returns the function that keeps a menu's schemes current. */
export function schemeMenu(select, cluster) {
  const show = whenChanged((schemes) =>
    fill(select, ["auto", ...schemes].map((scheme) => element("option", {}, scheme))));
  return () => show(cluster.schemes);
}
