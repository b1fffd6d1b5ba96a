// Making and changing elements. Text only ever becomes a text node, so no name is read as markup.

const SVG = "http://www.w3.org/2000/svg";

function populate(element, classes, attributes, children) {
  if (classes.length) element.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else setAttribute(element, name, value);
  }
  fill(element, children);
  return element;
}

/** `html("p.note", {title: "…"}, "text", child)`. An attribute named `onclick` is a listener. */
export function html(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  return populate(document.createElement(tag), classes, attributes, children);
}

export function svg(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  return populate(document.createElementNS(SVG, tag), classes, attributes, children);
}

export function button(label, onclick, attributes = {}) {
  return html("button", { type: "button", onclick, ...attributes }, label);
}

/** For a button whose meaning changes once it is pressed: the second half of a double click does nothing. */
export const onSingleClick = (onclick) => (event) => event.detail < 2 && onclick();

/** Replaces the children. Arrays are flattened, and null and false are left out. */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child != null && child !== false));
}

// The next three change the DOM only if it differs, which preserves the focus and any selected text.

export function setText(element, text) {
  if (element.textContent !== String(text ?? "")) element.textContent = text ?? "";
}

export function setAttribute(element, name, value) {
  const text = value === true ? "" : String(value);
  if (value == null || value === false) element.removeAttribute(name);
  else if (element.getAttribute(name) !== text) element.setAttribute(name, text);
}

const drawnFrom = new WeakMap();

/** Fills an element with `draw(data)`, unless it was last drawn from equal data. */
export function redraw(element, data, draw) {
  const signature = JSON.stringify(data);
  if (drawnFrom.get(element) === signature) return;
  drawnFrom.set(element, signature);
  fill(element, draw(data));
}

/** Disables a control, and gives the reason as its tooltip; or enables it if there is none. */
export function disable(control, reason) {
  control.disabled = Boolean(reason);
  setAttribute(control, "title", reason || null);
}
