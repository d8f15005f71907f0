// Shows a device's name. A name is untrusted text, and must neither disturb the text around it nor pass for another.

import { keyed, make } from "./show.js";

/** Characters that reorder text, break a line or take no room. Joiners are left alone, as scripts and emoji need them. */
const INVISIBLE = /([\p{Bidi_Control}\p{Zl}\p{Zp}\u00ad\u200b\u2060\ufeff])/gu;

/** @param {string} character */
const codePoint = (character) => `U+${character.charCodeAt(0).toString(16).toUpperCase().padStart(4, "0")}`;

/**
 * Each invisible character gets a box of its own, which ends its effect and shows its code point.
 * It stays in the text, so a copy of the name still finds the device.
 * @param {string} name
 */
export function deviceName(name) {
  const parts = name
    .split(INVISIBLE)
    .map((part, index) => (index % 2 === 0 ? part : keyed(codePoint(part), make("span", "invisible", part))));
  return make("bdi", "", ...parts.filter((part) => part !== ""));
}

/** The name for a dialog, which takes only plain text. @param {string} name */
export const quotedName = (name) => `“\u2068${name.replace(INVISIBLE, (one) => `[${codePoint(one)}]`)}\u2069”`;
