import { makeBackoff } from "../retry/backoff.ts"
import { formatMillis } from "../time/duration.ts"
import type { Timer } from "../time/timerHeap.ts"
import type { Death } from "./errors.ts"
import type { Answer } from "./protocol.ts"
import type { Resolved } from "./settings.ts"
import type { Thread, ThreadListener } from "./thread.ts"

/** How a job ended. `Withdrawn` means that it never reached a thread. */
export type Outcome =
  | Answer
  | { readonly _tag: "Withdrawn" }
  | { readonly _tag: "Terminated" }
  | { readonly _tag: "Died"; readonly death: Death; readonly started: boolean; readonly restartIn: number }

/** One call's use of a slot. */
export interface Job {
  readonly task: string
  /** Sends the task, or else says why it did not. */
  readonly send: (thread: Thread) => Outcome | undefined
  /** Called once, when the job's work has really stopped. */
  readonly settle: (outcome: Outcome) => void
}

/** What a slot needs of its surroundings. */
export interface SupervisorContext {
  readonly settings: () => Resolved
  readonly now: () => number
  /** Leaves out stalls, since the threads of a stopped process are stopped too. */
  readonly after: (millis: number, fire: () => void) => Timer
  readonly cancel: (timer: Timer | undefined) => void
  readonly spawn: (listener: ThreadListener) => Thread
  readonly ready: (thread: Thread) => void
  readonly died: (thread: Thread, death: Death, task: string | undefined, restartIn: number) => void
  readonly terminated: (thread: Thread, task: string | undefined) => void
}

/** Why a thread is terminated. */
type Impatience = "grace" | "loadTimeout"

/** The longest pause between starts. A thread that lives this long has also made up for earlier failures. */
const MAX_PAUSE = 30_000

const pauseAfter = makeBackoff({ initialDelay: 100, maxDelay: MAX_PAUSE, jitter: "none" })

/**
 * One place in a pool, which keeps a thread alive and gives it one job at a time.
 *
 * loading -> serving -> (the thread ends) -> loading at once, or paused -> loading
 */
export class ThreadSupervisor {
  job: Job | undefined
  /** Undefined while paused, and once closed. */
  thread: Thread | undefined
  /** Whether the thread has loaded. */
  loaded = false
  /** Set from a failure that called for a pause, until a thread has loaded again. */
  outage: { readonly death: Death; readonly until: number } | undefined

  private readonly host: SupervisorContext
  private readonly changed: () => void
  /** For whichever is awaited: the load, the grace or the end of the pause. */
  private timer: Timer | undefined
  private sent = false
  private cancelling = false
  private closing = false
  private forced: Impatience | undefined
  /** Deaths in a row that no task can be blamed for. */
  private failures = 0
  private loadedAt = 0

  constructor(host: SupervisorContext, changed: () => void) {
    this.host = host
    this.changed = changed
    this.start()
  }

  /** Whether a job would be sent at once. */
  get serving(): boolean {
    return this.loaded && this.forced === undefined && this.thread?.dying === false
  }

  /** Takes a job, which waits if the thread is loading, and fails at once during a pause. */
  take(job: Job): void {
    this.job = job
    if (this.thread === undefined && this.outage !== undefined) {
      const restartIn = Math.max(0, this.outage.until - this.host.now())
      this.settle({ _tag: "Died", death: this.outage.death, started: false, restartIn })
    } else this.sendJob()
  }

  /** Stops the job: by asking, and after the grace by force. */
  cancel(): void {
    if (this.job === undefined || this.cancelling) return
    if (!this.sent) return this.settle({ _tag: "Withdrawn" })
    this.cancelling = true
    this.ask("Cancel")
  }

  /** Stops the job and then the thread, for good. It is done once `thread` is undefined. */
  close(): void {
    this.closing = true
    if (this.job !== undefined) this.cancel()
    else this.dismiss()
  }

  private start(): void {
    this.forced = undefined
    const thread = (this.thread = this.host.spawn({
      ready: () => this.onReady(thread),
      answered: (answer) => this.onAnswer(answer),
      ended: (death) => this.onEnd(thread, death)
    }))
    this.forceAfter(this.host.settings().loadTimeout, "loadTimeout")
  }

  private wait(millis: number, fire: () => void): void {
    this.host.cancel(this.timer)
    this.timer = this.host.after(millis, fire)
  }

  private stopWaiting(): void {
    this.host.cancel(this.timer)
    this.timer = undefined
  }

  private ask(request: "Cancel" | "Close"): void {
    if (this.forced !== undefined) return
    const { grace } = this.host.settings()
    if (grace === 0) return this.force("grace")
    this.thread?.send({ _tag: request })
    this.forceAfter(grace, "grace")
  }

  /** If this thread was stalled, the worker's answer may be waiting unread, and it is not to blame for that. */
  private forceAfter(millis: number, why: Impatience): void {
    this.wait(millis, () => {
      const timer = this.timer
      this.thread?.drain()
      if (this.timer === timer) this.force(why)
    })
  }

  private force(why: Impatience): void {
    this.stopWaiting()
    this.forced = why
    this.thread?.terminate()
  }

  private dismiss(): void {
    if (this.thread === undefined) this.stopWaiting()
    else this.ask("Close")
  }

  private sendJob(): void {
    if (this.job === undefined || this.thread === undefined || !this.serving) return
    const refusal = this.job.send(this.thread)
    if (refusal === undefined) this.sent = true
    else this.settle(refusal)
  }

  private release(): Job | undefined {
    const job = this.job
    this.job = undefined
    this.sent = this.cancelling = false
    if (this.closing) this.dismiss()
    return job
  }

  /** The caller can go on from within this, and bring the next job. So it comes last, once the state is in order. */
  private settle(outcome: Outcome): void {
    this.release()?.settle(outcome)
  }

  private onReady(thread: Thread): void {
    if (this.forced !== undefined || this.closing) return
    this.stopWaiting()
    this.loaded = true
    this.loadedAt = this.host.now()
    this.outage = undefined
    this.host.ready(thread)
    this.sendJob()
    this.changed()
  }

  private onAnswer(answer: Answer): void {
    // A thread that is being terminated keeps its job until it has stopped.
    if (!this.sent || this.forced !== undefined) return
    this.stopWaiting()
    this.failures = 0
    this.settle(answer)
  }

  private onEnd(thread: Thread, ending: Death): void {
    const { sent, forced, closing } = this
    const task = sent ? this.job?.task : undefined
    const death = forced === "loadTimeout" ? this.loadTimedOut(thread) : ending
    const pause = closing ? 0 : this.pause(sent)
    this.stopWaiting()
    this.thread = undefined
    this.loaded = false

    if (pause > 0) {
      this.outage = { death, until: this.host.now() + pause }
      this.wait(pause, () => this.start())
    } else if (!closing) this.start()

    // A job that was not sent stays for a thread that is started at once.
    const job = sent || pause > 0 ? this.release() : undefined

    if (forced === "grace") this.host.terminated(thread, task)
    else if (!closing || sent) this.host.died(thread, death, task, pause)
    this.changed()
    job?.settle(forced === "grace" ? { _tag: "Terminated" } : { _tag: "Died", death, started: sent, restartIn: pause })
  }

  /**
   * The milliseconds before the next start. A death during a task costs none: each needs a call to cause it, and one
   * bad input must not hold up the others. Nor does the first death of an idle thread.
   */
  private pause(duringTask: boolean): number {
    if (duringTask) return 0
    if (this.loaded && this.host.now() - this.loadedAt >= MAX_PAUSE) this.failures = 0
    this.failures++
    return this.loaded && this.failures === 1 ? 0 : pauseAfter(this.failures, 0, 0)
  }

  private loadTimedOut({ file }: Thread): Death {
    const limit = formatMillis(this.host.settings().loadTimeout)
    const advice = "Make it call Executor.serve sooner, or raise loadTimeout."
    return { reason: "load", account: `did not load ${file} within ${limit}. ${advice}` }
  }
}
