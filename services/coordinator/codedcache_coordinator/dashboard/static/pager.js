// A long list, drawn one page at a time.

import { element, fill, whenChanged } from "./dom.js";
import { whole } from "./format.js";

export class Pager {
  #items = [];
  #page = 0;
  #size;
  #draw;
  #body = element("div");
  #menu = element("select", {
    "aria-label": "Page",
    onchange: () => this.show(this.#items, this.#menu.selectedIndex),
  });
  #total = element("span");
  #previous = this.#button("Previous", -1);
  #next = this.#button("Next", 1);
  #controls;

  /** `draw` turns one page's items, perhaps none, into elements. */
  constructor(parent, noun, size, draw) {
    this.#size = size;
    this.#draw = draw;
    this.#controls = element("div",
      { class: "pager", role: "group", "aria-label": `Pages of ${noun}`, hidden: "" },
      this.#menu, this.#total, this.#previous, this.#next);
    parent.append(this.#body, this.#controls);
  }

  /** Stays on the current page unless another is given. */
  show(items, page = this.#page) {
    const last = Math.max(Math.ceil(items.length / this.#size) - 1, 0);
    this.#items = items;
    this.#page = Math.max(Math.min(page, last), 0);
    const start = this.#page * this.#size;
    fill(this.#body, this.#draw(items.slice(start, start + this.#size)));
    this.#listPages(items.length);
    this.#menu.selectedIndex = this.#page;
    this.#controls.hidden = !last;
    // A button that is really disabled would drop the keyboard's focus.
    this.#previous.setAttribute("aria-disabled", this.#page === 0);
    this.#next.setAttribute("aria-disabled", this.#page === last);
  }

  #listPages = whenChanged((total) => {
    const pages = [];
    for (let start = 0; start < total; start += this.#size) {
      const stop = Math.min(start + this.#size, total);
      pages.push(element("option", {}, `${whole(start + 1)}–${whole(stop)}`));
    }
    fill(this.#menu, pages);
    fill(this.#total, `of ${whole(total)}`);
  });

  #button(text, step) {
    const onclick = () => this.show(this.#items, this.#page + step);
    return element("button", { type: "button", onclick }, text);
  }
}
