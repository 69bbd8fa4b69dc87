"""The local server: its guards, and the few requests that the page makes."""

import io
import logging
import re
import secrets
import socket
import tempfile
import threading
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from flask import Blueprint, Flask, Response, abort, current_app, request, send_file, send_from_directory
from werkzeug.exceptions import HTTPException, RequestEntityTooLarge
from werkzeug.serving import BaseWSGIServer, make_server

from smallarea.app.areas import mismatches
from smallarea.app.form import Form, analysis_text, answers, field_of, mistakes
from smallarea.app.guesses import guesses, larger_area
from smallarea.app.job import Job
from smallarea.app.tables import ROLES
from smallarea.app.wording import in_page_words
from smallarea.app.workspace import ANALYSIS, OUTPUTS, Workspace
from smallarea.base.errors import InputError
from smallarea.cli.frame import READING
from smallarea.cli.messages import say
from smallarea.inputs.key import parts

Json = dict[str, object]
_LOOPBACK = "127.0.0.1"
_POLICY = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
_ROLE = f"<any({', '.join(ROLES)}):role>"
_DOWNLOADS = {**OUTPUTS, "analysis": ANALYSIS}
page = Blueprint("page", __name__)


class Session:
    """All that the server holds. One request at a time may use the `workspace`."""

    def __init__(self, folder: Path) -> None:
        self.token = secrets.token_urlsafe(24)
        self.hosts: tuple[str, ...] = ()
        self.scratch, files = folder / "scratch", folder / "files"
        for own in (self.scratch, files):
            own.mkdir()
        self.workspace, self.lock = Workspace(files), threading.Lock()
        self.form = Form()
        self.job: Job | None = None


def serve(port: int, browser: bool, upload_limit: int) -> None:
    """Serve the page until the process is told to end."""
    with listening_at(port, upload_limit) as (server, address):
        say(f"The app is at {address}\nPress Ctrl+C to end it.")
        if browser:
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        server.serve_forever()


@contextmanager
def listening_at(port: int, upload_limit: int) -> Iterator[tuple[BaseWSGIServer, str]]:
    """A server on the loopback address, and the address of its page. Its files are removed afterwards."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)  # its lines would show the token
    try:
        bound = socket.create_server((_LOOPBACK, port))
    except OSError as error:
        raise InputError(f"Cannot use port {port}: {error.strerror}. Leave out --port.") from error
    with bound, tempfile.TemporaryDirectory(prefix="smallarea-app-", ignore_cleanup_errors=True) as folder:
        session, port = Session(Path(folder)), bound.getsockname()[1]
        session.hosts = (f"{_LOOPBACK}:{port}", f"localhost:{port}")
        application = Flask(__name__, static_folder=None)
        application.config.update(MAX_CONTENT_LENGTH=upload_limit * 1_000_000, SESSION=session)
        application.register_blueprint(page, url_prefix=f"/{session.token}")
        server = make_server(_LOOPBACK, port, application, threaded=True, fd=bound.fileno())
        try:
            yield server, f"http://{session.hosts[0]}/{session.token}/"
        finally:
            server.server_close()
            if session.job:
                session.job.cancel()


def _session() -> Session:
    return current_app.config["SESSION"]


@page.before_app_request
def _guard() -> None:
    """Another site's page, or another user of this machine, must get nothing."""
    session, host = _session(), request.headers.get("Host")
    origin = request.headers.get("Origin")
    own_origin = origin == f"http://{host}" or (origin is None and request.method in ("GET", "HEAD"))
    token = request.path.removeprefix("/").partition("/")[0]
    if (
        host not in session.hosts
        or not own_origin
        or not secrets.compare_digest(token.encode(), session.token.encode())
    ):
        abort(403, "Open the address that `smallarea app` printed.")


@page.after_app_request
def _headers(response: Response) -> Response:
    response.headers.setdefault("Content-Security-Policy", _POLICY)
    response.headers.update({"X-Content-Type-Options": "nosniff", "Referrer-Policy": "same-origin"})
    response.headers["Cache-Control"] = "no-store"
    return response


@page.app_errorhandler(HTTPException)
def _refused(error: HTTPException) -> tuple[Json, int]:
    if isinstance(error, RequestEntityTooLarge):
        limit = current_app.config["MAX_CONTENT_LENGTH"] // 1_000_000
        advice = "Give a census by its path, or start the app with a higher --upload-limit."
        return {"error": f"The file is larger than {limit:,} MB. {advice}"}, 413
    return {"error": error.description}, error.code or 500


@page.app_errorhandler(InputError)
def _mistaken(error: InputError) -> tuple[Json, int]:
    return {"error": str(error)}, 400


@contextmanager
def _changing() -> Iterator[Workspace]:
    session = _session()
    with session.lock:
        if session.job and session.job.state == "running":
            abort(409, "Wait for the run to end, or cancel it.")
        yield session.workspace


def _sent() -> Json:
    request.max_content_length = 1_000_000
    sent = request.get_json()
    return sent if isinstance(sent, dict) else abort(400, "The request is not a form.")


@page.get("/", defaults={"name": "page.html"})
@page.get("/<any('page.js', 'page.css', 'icon.svg'):name>")
def _static(name: str) -> Response:
    # Windows may have registered other types for these suffixes.
    types = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
    return send_from_directory(Path(__file__).with_name("static"), name, mimetype=types[Path(name).suffix])


@page.get("/tables")
def _tables() -> Json:
    with _session().lock:
        tables = _session().workspace.tables
        return {"tables": {role: given.shown() for role, given in tables.items()}, "guesses": guesses(tables)}


@page.put(f"/files/{_ROLE}")
def _upload(role: str) -> Json:
    with _changing() as workspace:
        workspace.receive(role, request.args.get("name", ""), request.stream, "another" in request.args)
    return {}


@page.post(f"/tables/{_ROLE}")
def _read(role: str) -> Json:
    sent = _sent()
    path = str(sent["path"]) if role == "census" and sent.get("path") else None
    with _changing() as workspace:
        workspace.read(role, {name: str(sent[name]) for name in READING if sent.get(name)}, path)
    return _tables()


@page.delete(f"/tables/{_ROLE}")
def _remove(role: str) -> Json:
    with _changing() as workspace:
        workspace.remove(role)
    return _tables()


@page.post("/example")
def _example() -> Json:
    with _changing() as workspace:
        workspace.take_example()
    return _tables()


@page.post("/check")
def _check() -> Json:
    form, session = Form.of(_sent()), _session()
    with session.lock:
        tables = session.workspace.tables
        found, survey = mistakes(form, tables), tables["survey"].frame if "survey" in tables else None
        if survey is None:
            return {"mistakes": found}
        shown: Json = {"mistakes": found, "answers": answers(form, survey)}
        if set(parts(form.key)) <= set(survey):
            shown["doubt"] = "" if form.within else larger_area(survey, form.area)
            try:
                shown["mismatches"] = mismatches(tables, form.key, form.shape_area)
            except InputError as error:
                found["area"] = in_page_words(str(error))
        return shown


@page.post("/job")
def _start() -> Json:
    form, session = Form.of(_sent()), _session()
    with _changing() as workspace:
        if found := mistakes(form, workspace.tables):
            return {"state": "failed", "mistakes": found}
        analysis = workspace.folder / ANALYSIS
        analysis.write_text(analysis_text(form, workspace.tables), encoding="utf-8")
        session.form, session.job = form, Job(analysis, session.scratch)
    return _job()


@page.get("/job")
def _job() -> Json:
    session = _session()
    if (job := session.job) is None:
        return {"state": "none"}
    tables = dict(session.workspace.tables)
    seen = {warning for given in tables.values() for warning in given.warnings}
    warnings = [text for text in map(in_page_words, job.warnings) if text not in seen]
    shown: Json = {"state": job.state, "step": job.step, "share": job.share, "warnings": warnings}
    if shown["state"] == "failed" and job.error:
        message = re.sub(r"^In \[\w+\]: ", "", job.error)
        shown["mistakes"] = {field_of(message, session.form, tables): in_page_words(message)}
    return shown


@page.delete("/job")
def _cancel() -> Json:
    if job := _session().job:
        job.cancel()
    return _job()


@page.get(f"/results/<any({', '.join(_DOWNLOADS)}):kind>")
def _download(kind: str) -> Response:
    session = _session()
    if session.job is None or session.job.state != "done":
        abort(404, "There are no results yet.")
    # From memory: Windows could not replace a file that is still being sent.
    data, shown = (
        (session.workspace.folder / _DOWNLOADS[kind]).read_bytes(),
        kind == "report" and "show" in request.args,
    )
    response = send_file(io.BytesIO(data), as_attachment=not shown, download_name=_DOWNLOADS[kind])
    if shown:  # The report has a policy of its own, which lets its one script run.
        response.headers["Content-Security-Policy"] = "frame-ancestors 'self'"
    return response
