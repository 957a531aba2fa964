"""Threads that share a model, and processes that fork while another thread encodes."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torch_rcc as rcc
from tests import habits, idioms
from tests.helpers import grainy, scene_tensor, small_model, threads

pytestmark = pytest.mark.usefixtures("model_must_run")
MODELS = {
    "hyperprior": lambda: small_model("mbt2018-mean"),
    "latent codecs": lambda: small_model("elic2022-official"),
    "own methods": lambda: idioms.built(idioms.Strings),
    "only forward": lambda: habits.combined(habits.OnlyForward),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_threads_share_a_model_and_its_codecs(name):
    model, x = rcc.convert(MODELS[name](), "gated", "dither").eval(), scene_tensor()

    def work(number):
        return (
            rcc.ImageCodec(model).encode(grainy(), 2 + number % 3) if number % 4 == 3 else model.compress(x)["strings"]
        )

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(work, range(8)))
    assert found == [work(number) for number in range(8)]
    assert {parameter.dtype for parameter in model.parameters()} == {torch.float32}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("name", ["hyperprior", "own methods", "only forward"])
def test_a_child_that_is_forked_in_the_middle_of_an_encoding_writes_the_same_file(name):
    codec = rcc.ImageCodec(rcc.convert(MODELS[name](), "gated", "dither"))
    inside, may_go_on = threading.Event(), threading.Event()

    def pause(*_):
        if threading.current_thread().name == "busy":
            inside.set()
            may_go_on.wait(60)

    def child():
        assert codec.encode(grainy(192, 192)) == wanted

    codec.model.h_s.register_forward_hook(pause)
    with threads(2):
        wanted = codec.encode(grainy(192, 192))
        (busy := threading.Thread(target=codec.encode, args=[grainy(), 3], name="busy")).start()
        assert inside.wait(60)
        (process := multiprocessing.get_context("fork").Process(target=child)).start()
    may_go_on.set(), busy.join(), process.join(60)
    status = process.exitcode
    process.kill()
    assert status == 0
