// Building the page. Strings only ever become text nodes, so a name or a payload cannot be markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat().filter((child) => child != null && child !== false));
  return element;
}

export const el = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Make these the children, moving as few as possible, so that the focus stays where it is. */
export function arrange(parent, children) {
  const wanted = new Set(children);
  for (const child of [...parent.children]) if (!wanted.has(child)) child.remove();
  const focused = document.activeElement;
  let next = parent.firstElementChild;
  for (const child of children) {
    if (child === next) next = next.nextElementSibling;
    else parent.insertBefore(child, next);
  }
  if (focused !== document.activeElement && focused.isConnected) focused.focus({ preventScroll: true });
}

/** A labelled input with a place for its error. */
export function field(name, label, attributes = {}, tag = "input") {
  const error = el("p", { class: "error", id: `${name}-error`, role: "alert" });
  const { value = "", ...rest } = attributes;
  const input = el(tag, { id: name, name, "aria-describedby": error.id, spellcheck: "false", autocapitalize: "off", ...rest });
  input.value = value;
  const setError = (text) => {
    setText(error, text);
    input.setAttribute("aria-invalid", Boolean(text));
  };
  return { name, input, setError, node: el("div", { class: "field" }, el("label", { for: name }, label), input, error) };
}

/** The server's errors begin with the name of the field at fault. Returns whether one of these was it. */
export function blame(fields, text) {
  const culprit = fields.find(({ name }) => text.startsWith(`${name}:`) || text.startsWith(`${name} '`));
  for (const each of fields) each.setError(each === culprit ? text.replace(`${each.name}: `, "") : "");
  return Boolean(culprit);
}

export function onSubmit(action) {
  return (event) => {
    event.preventDefault();
    action();
  };
}
