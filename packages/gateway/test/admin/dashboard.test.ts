import { Gateway } from "@seawall/gateway"
import { Effect, Exit, Scope } from "effect"
import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { chromium } from "playwright-core"
import { afterAll, beforeAll, expect, it, onTestFinished } from "vitest"
import { scratchFolder } from "../../../../test/support/process.ts"
import { describeWith } from "../../../../test/support/programs.ts"
import {
  durableProxy,
  eventually,
  gateway,
  hang,
  proxy,
  statuses,
  times,
  upstream,
  withStore
} from "../durable/support.ts"

const MARKUP = `<img src=x onerror="window.ran=true"><script>window.ran=true</script>`

describeWith(["chromium", "chromium-browser", "google-chrome"], "the dashboard", (executablePath) => {
  let browser
  beforeAll(async () => {
    const args = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    browser = await chromium.launch({ executablePath, args })
  }, 120_000)
  afterAll(() => browser?.close(), 60_000)

  /** Opens a page, whose test fails if its script throws or breaks its own security policy. */
  const openPage = async (url) => {
    const page = await browser.newPage()
    const [faults, requested] = [[], []]
    page.on("pageerror", (error) => faults.push(error.message))
    page.on("console", (line) => /Content Security|Trusted/i.test(line.text()) && faults.push(line.text()))
    page.on("request", (request) => requested.push(request.url()))
    onTestFinished(async () => {
      await page.close()
      expect(faults).toEqual([])
    })
    await page.goto(url)
    const region = (name) => page.getByRole("region", { name, exact: true })
    const press = (name, within = page) => within.getByRole("button", { name, exact: true }).click()
    return { page, requested, region, press, dialog: page.getByRole("dialog").last() }
  }

  const shows = (locator, text) => eventually(async () => expect(await locator.innerText()).toMatch(text))

  /** Keeps sending requests until the test ends, since the page shows only the last few seconds' figures. */
  const keepSending = (running) => {
    let on = true
    const loop = (async () => {
      while (on) await running.send("/").then(() => new Promise((resolve) => setTimeout(resolve, 50)))
    })()
    onTestFinished(() => ((on = false), loop))
  }

  it("charts a pool's traffic, follows its breaker as it opens, and calls only its own origin", async () => {
    let status = 200
    const target = await upstream((response) => response.writeHead(status).end())
    const running = await proxy(target, { circuitBreaker: { failureThreshold: 3, recoveryTimeout: "1h" } })
    keepSending(running)
    const { page, region, requested } = await openPage(running.adminUrl)
    const pool = region("main")
    const figure = (name) => pool.getByRole("figure", { name })

    await shows(pool.locator("header"), /serving/)
    await shows(figure("Latency"), /\d m?s\s+p99 [\d.]+ m?s/)
    await shows(figure("Errors").locator("strong"), /^0%$/)
    expect(
      await figure("Requests")
        .locator(".area")
        .evaluate((area) => area.getBBox().height)
    ).toBeGreaterThan(0)

    await shows(pool.locator(".target .chip"), /^in use$/)
    expect(await figure("Errors").locator('.line[data-tone="bad"]').getAttribute("d")).toBe("")

    status = 500
    await shows(pool.locator(".breaker"), /open\s+opened once/)
    await shows(figure("Errors"), /100%\s*refused/)
    await shows(region("Events"), /The circuit breaker opened/)
    await shows(region("Events"), /times since[^]*CircuitOpen/)
    expect(await page.title()).toBe("main: breaker open · Seawall")
    const tones = await pool.locator(".breaker rect").evaluateAll((bars) => bars.map((bar) => bar.dataset.tone))
    expect([tones[0], tones.at(-1)]).toEqual(["good", "bad"])
    expect(await region("Durable runs").count()).toBe(0)
    expect(requested.filter((url) => !url.startsWith(`${running.adminUrl}/`))).toEqual([])
  })

  it("shows the bulkhead filling, a target that fails its check, and the figures under the pointer", async () => {
    const good = await upstream((response, { url }) => (url === "/health" ? response.end() : hang()))
    const bad = await upstream(statuses(503))
    const running = await proxy([good, bad], {
      deadline: "10m",
      bulkhead: { maxConcurrent: 2, maxQueue: 5 },
      healthCheck: { path: "/health", interval: "50ms", timeout: "1m" }
    })
    await eventually(() => expect(running.pool().targets.map(({ status }) => status)).toEqual(["healthy", "unhealthy"]))
    for (let call = 0; call < 5; call++) running.open("/").request.end()
    const pool = (await openPage(running.adminUrl)).region("main")

    await shows(pool.getByRole("figure", { name: "Bulkhead" }), /2 of 2\s+3 queued/)
    await shows(pool.locator(".target").nth(0), /\shealthy/)
    await shows(pool.locator(".target").nth(1), /unhealthy\s+The check answered 503/)
    await pool.locator(".plot").first().hover()
    await shows(pool.getByRole("figure", { name: "Requests" }), /at \d+\D\d\d\D\d\d/)
  })

  it("shows a target with no check as failing while its attempts fail", async () => {
    let status = 500
    const running = await proxy(await upstream((response) => response.writeHead(status).end()))
    keepSending(running)
    const target = (await openPage(running.adminUrl)).region("main").locator(".target")
    await shows(target, /Last failure: http_5xx \(500\), /)
    const chip = target.locator(".chip")
    for (const [next, shown] of [
      [500, "failing"],
      [200, "in use"],
      [500, "failing"]
    ]) {
      status = next
      await shows(chip, shown)
    }
  })

  it("blames the store, and not the gateway, when the runs are slow to load", async () => {
    const { page, region } = await openPage((await durableProxy(await upstream())).adminUrl)
    await page.route("**/api/runs?*", () => {})
    await shows(region("Durable runs"), /The store is slow to answer/)
  })

  it("forces a breaker open only after a confirmation, and resets it", async () => {
    const running = await proxy(await upstream(), { circuitBreaker: {} })
    const { region, press, dialog } = await openPage(running.adminUrl)

    await press("Force open")
    await press("Go back", dialog)
    await press("Force closed")
    await press("Force closed", dialog)
    await shows(region("main"), /forced closed/)
    expect(await region("Events").innerText()).not.toMatch(/forced.* open/)

    await press("Force open")
    await press("Force open", dialog)
    await shows(region("main"), /forced open/)
    expect((await running.send("/")).status).toBe(503)
    await press("Reset")
    await shows(region("main").locator(".breaker .chip"), /^closed$/)
    expect((await running.send("/")).status).toBe(200)
  })

  it("lists runs by page and status, and retries a failed one from its timeline", async () => {
    let refusing = true
    const target = await upstream((response, { url }) =>
      response.writeHead(refusing && url === "/bad" ? 400 : 200).end()
    )
    const running = await durableProxy(target)
    const failed = await running.post("first", { path: "/bad", headers: { authorization: "Bearer hunter2" } })
    await running.reaches(failed, "failed")
    await times(9, async (index) => running.reaches(await running.post(`key-${index}`)))
    const { page, region, press, dialog } = await openPage(running.adminUrl)
    const rows = region("Durable runs").getByRole("listitem")

    await eventually(async () => expect(await rows.count()).toBe(8))
    await press("Older")
    await eventually(async () => expect(await rows.count()).toBe(2))
    await press("Failed")
    await eventually(async () => expect(await rows.count()).toBe(1))
    await rows.getByRole("button").click()
    await shows(dialog, /failed[^]*Started[^]*\/bad[^]*400/)

    refusing = false
    await press("Retry", dialog)
    await shows(dialog, /completed[^]*RetryRequested[^]*Completed/)
    expect(await page.content()).not.toContain("hunter2")
  })

  it("cancels a run that is opened by its id", async () => {
    const running = await durableProxy(await upstream(statuses(503)), {
      initialDelay: "1h",
      maxDelay: "1h",
      jitter: "none"
    })
    const accepted = await running.post("key")
    const { page, press, dialog } = await openPage(running.adminUrl)
    await page.getByRole("searchbox").fill(accepted.json.id)
    await page.keyboard.press("Enter")
    await shows(dialog, /waiting/)
    await press("Cancel run", dialog)
    await press("Cancel run", page.getByRole("dialog", { name: "Cancel this run" }))
    await shows(dialog, /cancelled/)
    expect((await running.status(accepted)).status).toBe("cancelled")
  })

  it("shows names and payloads as text", async () => {
    const running = await withStore({
      pools: { [MARKUP]: { targets: [(await upstream(statuses(400))).url], circuitBreaker: {} } },
      routes: [{ path: "/", pool: MARKUP, durable: true }]
    })
    await running.reaches(await running.post("key", { path: "/<b>bold</b>" }), "failed")
    const { page, region, press, dialog } = await openPage(running.adminUrl)

    await press("Force open")
    await shows(dialog, MARKUP)
    await press("Force open", dialog)
    await shows(region("Events"), MARKUP)
    expect(await region(MARKUP).getByRole("heading").innerText()).toBe(MARKUP)
    await region("Durable runs").getByRole("listitem").getByRole("button").click()
    await shows(dialog, "/<b>bold</b>")
    expect(await dialog.innerText()).toContain(MARKUP)
    expect([await page.locator("img, b").count(), await page.locator("script").count()]).toEqual([0, 1])
    expect(await page.evaluate(() => window.ran)).toBeUndefined()
  })

  it("asks for the token until it is right, and keeps it out of every address", async () => {
    const token = "a-token-for-this-test"
    const running = await gateway({
      admin: { listen: "0", token },
      pools: { main: { targets: [(await upstream()).url] } },
      routes: [{ path: "/", pool: "main" }]
    })
    const { page, region, requested, press, dialog } = await openPage(running.adminUrl)
    await page.getByLabel("Token").fill("not-the-right-token")
    await press("Sign in")
    await shows(dialog, /not accepted/)
    expect(await region("main").count()).toBe(0)
    await page.getByLabel("Token").fill(token)
    await press("Sign in")
    await shows(region("main"), /idle/)
    await page.reload()
    await shows(region("main"), /idle/)
    expect(requested.filter((url) => url.includes(token))).toEqual([])
  })

  it("reloads the file, shows why a bad one is rejected, and says when the gateway has gone", async () => {
    const file = join(scratchFolder(), "seawall.json")
    const targets = [(await upstream()).url]
    const write = (pools) =>
      writeFileSync(file, JSON.stringify({ listen: "0", admin: "0", pools, routes: [{ path: "/", pool: "one" }] }))
    write({ one: { targets }, old: { targets } })
    const scope = Scope.makeUnsafe()
    const close = () => Effect.runPromise(Scope.close(scope, Exit.void))
    onTestFinished(close)
    const { adminUrl } = await Effect.runPromise(Scope.provide(Gateway.makeFromFile(file), scope))
    const { page, region, press, dialog } = await openPage(adminUrl)
    await shows(region("old"), /idle/)

    write({ one: { targets, timeuot: "1s" } })
    await press("Reload file")
    await shows(dialog, /The old settings stay[^]*timeuot/)
    await press("Close", dialog)
    write({ one: { targets }, two: { targets } })
    await press("Reload file")
    await shows(dialog, /Added pools\.two\.\s+Removed pools\.old\./)
    await press("Close", dialog)
    await shows(region("two"), /idle/)
    expect(await region("old").count()).toBe(0)

    await close()
    await shows(page.locator(".banner"), /not answering. The figures below are from/)
  })
})
