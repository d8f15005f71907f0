// Changes the page in place, so that focus, a selection and scrolling outlast each reading.

/** @import { Part } from "./show.js" */

/** An old node and a new one with the same key are taken for the same thing. @param {Node} node */
const keyOf = (node) => `${node.nodeName} ${node instanceof Element ? node.getAttribute("data-key") : ""}`;

/**
 * Changes the element's children in place until they match these parts.
 * @param {Element} element
 * @param {Part[]} parts
 */
export function update(element, ...parts) {
  const wanted = parts.map((part) => (typeof part === "string" ? new Text(part) : part));
  const keys = new Set(wanted.map(keyOf));
  for (const old of [...element.childNodes]) {
    if (!keys.has(keyOf(old))) old.remove();
  }
  for (const [index, node] of wanted.entries()) {
    const old = element.childNodes.item(index);
    if (!old || keyOf(old) !== keyOf(node)) element.insertBefore(node, old);
    else if (old instanceof Text) setText(old, node.textContent ?? "");
    else if (old instanceof Element && node instanceof Element) {
      copyAttributes(old, node);
      update(old, ...node.childNodes);
    }
  }
  while (element.childNodes.length > wanted.length) element.lastChild?.remove();
}

/** @type {(old: Element, wanted: Element) => void} */
function copyAttributes(old, wanted) {
  for (const name of old.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (old.getAttribute(name) === value) continue;
    // The content security policy allows a style only by way of the CSSOM.
    if (name === "style" && old instanceof HTMLElement) old.style.cssText = value;
    else old.setAttribute(name, value);
  }
}

/**
 * Replaces a node's text, and keeps any selection in it.
 * @type {(node: Text, text: string) => void}
 */
function setText(node, text) {
  if (node.data === text) return;
  const selection = getSelection();
  const { anchorNode, anchorOffset = 0, focusNode, focusOffset = 0 } = selection ?? {};
  /** @type {(end: Node | null | undefined, offset: number) => number} */
  const moved = (end, offset) => {
    if (end !== node) return offset;
    return offset === node.length ? text.length : Math.min(offset, text.length);
  };
  const [from, to] = [moved(anchorNode, anchorOffset), moved(focusNode, focusOffset)];
  const isSelected = !selection?.isCollapsed && (anchorNode === node || focusNode === node);
  node.data = text;
  if (isSelected && anchorNode && focusNode) selection?.setBaseAndExtent(anchorNode, from, focusNode, to);
}
