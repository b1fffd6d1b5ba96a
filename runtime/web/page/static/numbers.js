// Parses a typed number. Ambiguous input, such as 1,250, is refused.

const DECIMAL = /^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i;
const LIKE_THOUSANDS = /^[+-]?[1-9]\d{0,2}([.,])\d{3}$/;

/** Takes a decimal point or a decimal comma. Throws an Error that says what to type instead. */
export function parseNumber(typed, locale = navigator.language) {
  const text = typed.trim().replace("−", "-");
  if (!text) throw new Error("Type a number first.");
  if (!DECIMAL.test(text)) throw new Error(`“${text}” is not a number. Type digits alone, such as 12.5.`);
  const mark = LIKE_THOUSANDS.exec(text)?.[1];
  if (mark === "," || (mark === "." && (0.5).toLocaleString(locale).includes(","))) {
    const [whole, fraction] = [text.replace(mark, ""), `${text.replace(mark, ".")}0`];
    throw new Error(`“${text}” can be read in two ways. Type ${whole} or ${fraction}.`);
  }
  const value = Number(text.replace(",", "."));
  const vanished = value === 0 && /^[^e]*[1-9]/i.test(text);
  if (!Number.isFinite(value) || vanished) throw new Error(`“${text}” is out of range.`);
  return value;
}
