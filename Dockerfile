FROM python:3.12-slim AS build
COPY pyproject.toml README.md LICENSE /source/
COPY agent /source/agent
COPY simulator /source/simulator
RUN python -m venv /opt/gridmend && /opt/gridmend/bin/pip install --no-cache-dir /source

FROM python:3.12-slim
COPY --from=build /opt/gridmend /opt/gridmend
ENV PATH=/opt/gridmend/bin:$PATH
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --create-home gridmend && install -d -o gridmend -g gridmend /data
USER 10001
WORKDIR /data
CMD ["gridmend", "demo"]
