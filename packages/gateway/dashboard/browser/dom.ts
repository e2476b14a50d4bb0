/** Building and updating elements. A string only ever becomes a text node or an attribute's value. */

type Attributes = Readonly<Record<string, string>>
type Child = Node | string

const fill = <E extends Element>(element: E, attributes: Attributes, children: ReadonlyArray<Child>): E => {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value)
  element.append(...children)
  return element
}

export const html = <Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  attributes: Attributes = {},
  ...children: ReadonlyArray<Child>
): HTMLElementTagNameMap[Tag] => fill(document.createElement(tag), attributes, children)

export const svg = (tag: string, attributes: Attributes = {}, ...children: ReadonlyArray<Child>): SVGElement =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children)

export const button = (label: string, onClick: () => unknown, attributes: Attributes = {}): HTMLButtonElement => {
  const element = html("button", { type: "button", ...attributes }, label)
  element.addEventListener("click", onClick)
  return element
}

/** Sets the text only if it has changed, so that a selection in it survives. */
export const setText = (element: Element, text: string): void => {
  if (element.textContent !== text) element.textContent = text
}

/** A colour with a meaning. The text beside it always carries the same meaning. */
export type Tone = "good" | "warn" | "bad" | "info" | "idle"

export const setChip = (element: HTMLElement, text: string, tone: Tone): void => {
  setText(element, text)
  element.dataset["tone"] = tone
}

export interface View<A> {
  readonly element: HTMLElement
  readonly update: (value: A) => void
}

/** Returns a function that renders items in `parent`. It reuses the view of each key, which keeps focus and selection. */
export const keyedList = <A>(
  parent: HTMLElement,
  keyOf: (item: A) => string | number,
  make: (item: A) => View<A>
): ((items: ReadonlyArray<A>) => void) => {
  let views = new Map<string | number, View<A>>()
  return (items) => {
    const next = new Map(items.map((item) => [keyOf(item), views.get(keyOf(item)) ?? make(item)]))
    for (const [key, { element }] of views) if (!next.has(key)) element.remove()
    views = next
    let cursor = parent.firstElementChild
    for (const { element } of next.values()) {
      if (element === cursor) cursor = element.nextElementSibling
      else parent.insertBefore(element, cursor)
    }
    for (const item of items) next.get(keyOf(item))?.update(item)
  }
}

/** A row of buttons, of which one is pressed: the first, to begin with. `options` has the value for each caption. */
export const toggleGroup = <A>(
  label: string,
  options: Readonly<Record<string, A>>,
  onChoose: (value: A) => void
): HTMLElement => {
  const buttons: ReadonlyArray<HTMLElement> = Object.entries(options).map(([text, value], index) => {
    const press = (): void => {
      for (const [other, each] of buttons.entries()) each.setAttribute("aria-pressed", String(other === index))
      onChoose(value)
    }
    return button(text, press, { "aria-pressed": String(index === 0) })
  })
  return html("div", { class: "choice", role: "group", "aria-label": label }, ...buttons)
}
