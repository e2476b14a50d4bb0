/** Keeps one thread of a pool alive: starts it, sends it jobs, terminates it if it is stuck, and restarts it. */
import { makeBackoff } from "../retry/backoff.ts"
import { formatMillis } from "../time/duration.ts"
import type { Timer } from "../time/timerHeap.ts"
import type { TaskResult, ThreadDeath } from "./protocol.ts"
import type { ExecutorConfig } from "./settings.ts"
import type { Thread, ThreadListener } from "./thread.ts"

/** How a job ended. `Withdrawn` means that it never reached a thread. */
export type JobOutcome =
  | TaskResult
  | { readonly _tag: "Withdrawn" }
  | { readonly _tag: "Terminated" }
  | { readonly _tag: "Died"; readonly death: ThreadDeath; readonly started: boolean; readonly restartIn: number }

/** One call's use of a thread. */
export interface Job {
  readonly task: string
  /** Sends the task and returns undefined, or returns the outcome that prevented it. */
  readonly send: (thread: Thread) => JobOutcome | undefined
  /** Called once, when the job's work has really stopped. */
  readonly settle: (outcome: JobOutcome) => void
}

/** What a supervisor needs from its executor. */
export interface SupervisorContext {
  readonly settings: () => ExecutorConfig
  readonly now: () => number
  /** Starts a timer that excludes stalls, since the threads of a suspended process are suspended too. */
  readonly after: (millis: number, fire: () => void) => Timer
  readonly cancel: (timer: Timer | undefined) => void
  readonly spawn: (listener: ThreadListener) => Thread
  readonly ready: (thread: Thread) => void
  readonly died: (thread: Thread, death: ThreadDeath, task: string | undefined, restartIn: number) => void
  readonly terminated: (thread: Thread, task: string | undefined) => void
}

/** The timeout whose expiry caused a thread to be terminated. */
type TerminationReason = "grace" | "loadTimeout"

/** The longest delay before a restart. A thread that lives this long also resets the count of failures. */
const MAX_RESTART_DELAY = 30_000

const restartBackoff = makeBackoff({ initialDelay: 100, maxDelay: MAX_RESTART_DELAY, jitter: "none" })

/**
 * Runs one job at a time on one thread.
 *
 * loading -> serving -> (the thread ends) -> loading, at once or after a restart delay
 */
export class ThreadSupervisor {
  job: Job | undefined
  /** Undefined during a restart delay, and once closed. */
  thread: Thread | undefined
  /** Whether the thread has loaded. */
  loaded = false
  /** Set by a failure that needed a restart delay, until a thread has loaded again. */
  outage: { readonly death: ThreadDeath; readonly until: number } | undefined

  private readonly context: SupervisorContext
  private readonly changed: () => void
  /** The load timeout, the grace period or the restart delay. Only one runs at a time. */
  private timer: Timer | undefined
  private sent = false
  private cancelling = false
  private closing = false
  private terminating: TerminationReason | undefined
  /** Consecutive deaths while no task was running. */
  private failures = 0
  private loadedAt = 0

  constructor(context: SupervisorContext, changed: () => void) {
    this.context = context
    this.changed = changed
    this.start()
  }

  /** Whether a job would be sent at once. */
  get serving(): boolean {
    return this.loaded && this.terminating === undefined && this.thread?.dying === false
  }

  /** Takes a job, which waits if the thread is loading, and fails at once during a restart delay. */
  take(job: Job): void {
    this.job = job
    if (this.thread === undefined && this.outage !== undefined) {
      const restartIn = Math.max(0, this.outage.until - this.context.now())
      this.settle({ _tag: "Died", death: this.outage.death, started: false, restartIn })
    } else this.sendJob()
  }

  /** Asks the thread to cancel the job, and terminates the thread if the job has not stopped within `grace`. */
  cancel(): void {
    if (this.job === undefined || this.cancelling) return
    if (!this.sent) return this.settle({ _tag: "Withdrawn" })
    this.cancelling = true
    this.requestStop("Cancel")
  }

  /** Stops the job and then the thread, for good. Closing is complete once `thread` is undefined. */
  close(): void {
    this.closing = true
    if (this.job !== undefined) this.cancel()
    else this.stopThread()
  }

  private start(): void {
    this.terminating = undefined
    const thread = (this.thread = this.context.spawn({
      ready: () => this.onReady(thread),
      onResult: (result) => this.onResult(result),
      ended: (death) => this.onEnd(thread, death)
    }))
    this.terminateAfter(this.context.settings().loadTimeout, "loadTimeout")
  }

  private setTimer(millis: number, fire: () => void): void {
    this.context.cancel(this.timer)
    this.timer = this.context.after(millis, fire)
  }

  private clearTimer(): void {
    this.context.cancel(this.timer)
    this.timer = undefined
  }

  private requestStop(request: "Cancel" | "Close"): void {
    if (this.terminating !== undefined) return
    const { grace } = this.context.settings()
    if (grace === 0) return this.terminate("grace")
    this.thread?.send({ _tag: request })
    this.terminateAfter(grace, "grace")
  }

  /** Reads pending messages before terminating: if the main thread was blocked, the reply may be waiting unread. */
  private terminateAfter(millis: number, reason: TerminationReason): void {
    this.setTimer(millis, () => {
      const timer = this.timer
      this.thread?.drain()
      if (this.timer === timer) this.terminate(reason)
    })
  }

  private terminate(reason: TerminationReason): void {
    this.clearTimer()
    this.terminating = reason
    this.thread?.terminate()
  }

  private stopThread(): void {
    if (this.thread === undefined) this.clearTimer()
    else this.requestStop("Close")
  }

  private sendJob(): void {
    if (this.job === undefined || this.thread === undefined || !this.serving) return
    const notSent = this.job.send(this.thread)
    if (notSent === undefined) this.sent = true
    else this.settle(notSent)
  }

  private detachJob(): Job | undefined {
    const job = this.job
    this.job = undefined
    this.sent = this.cancelling = false
    if (this.closing) this.stopThread()
    return job
  }

  /** Call this last, once the state is consistent: the caller can resume inside it and submit the next job. */
  private settle(outcome: JobOutcome): void {
    this.detachJob()?.settle(outcome)
  }

  private onReady(thread: Thread): void {
    if (this.terminating !== undefined || this.closing) return
    this.clearTimer()
    this.loaded = true
    this.loadedAt = this.context.now()
    this.outage = undefined
    this.context.ready(thread)
    this.sendJob()
    this.changed()
  }

  private onResult(result: TaskResult): void {
    // A thread that is being terminated keeps its job until it has stopped.
    if (!this.sent || this.terminating !== undefined) return
    this.clearTimer()
    this.failures = 0
    this.settle(result)
  }

  private onEnd(thread: Thread, reported: ThreadDeath): void {
    const { sent, terminating, closing } = this
    const task = sent ? this.job?.task : undefined
    const death = terminating === "loadTimeout" ? this.loadTimedOut(thread) : reported
    const restartIn = closing ? 0 : this.nextRestartDelay(sent)
    this.clearTimer()
    this.thread = undefined
    this.loaded = false

    if (restartIn > 0) {
      this.outage = { death, until: this.context.now() + restartIn }
      this.setTimer(restartIn, () => this.start())
    } else if (!closing) this.start()

    // A job that was not sent waits for the next thread, if that starts at once.
    const job = sent || restartIn > 0 ? this.detachJob() : undefined

    if (terminating === "grace") this.context.terminated(thread, task)
    else if (!closing || sent) this.context.died(thread, death, task, restartIn)
    this.changed()
    job?.settle(terminating === "grace" ? { _tag: "Terminated" } : { _tag: "Died", death, started: sent, restartIn })
  }

  /**
   * The milliseconds before the next start. A death during a task has no delay: it takes a call to cause one, and a bad
   * input must not hold up other calls. The first death of an idle thread has no delay either.
   */
  private nextRestartDelay(duringTask: boolean): number {
    if (duringTask) return 0
    if (this.loaded && this.context.now() - this.loadedAt >= MAX_RESTART_DELAY) this.failures = 0
    this.failures++
    return this.loaded && this.failures === 1 ? 0 : restartBackoff(this.failures, 0, 0)
  }

  private loadTimedOut({ file }: Thread): ThreadDeath {
    const limit = formatMillis(this.context.settings().loadTimeout)
    const advice = "Make it call Executor.serve sooner, or raise loadTimeout."
    return { reason: "load", description: `did not load ${file} within ${limit}. ${advice}` }
  }
}
